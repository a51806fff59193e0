id: slpisac_emulated_user_source
label: Emulated User Source
category: '[SLP ISAC]'
flags:
- python
- throttle

parameters:
- {id: radio, label: Radio settings, dtype: raw, default: radio, hide: part}
- {id: user, label: User (from 0), dtype: int, default: '0'}
- {id: scenario, label: 'Scenario, for real time', dtype: file_open, default: '', hide: part}

outputs:
- {label: out, domain: stream, dtype: complex}

asserts:
- ${ user >= 0 }

templates:
  imports: from gr_slpisac.radio import EmulatedUserSource
  make: EmulatedUserSource(${radio}, ${user}, scenario=${scenario})

documentation: |-
  Stands in for a user's UHD source. It hears an emulated base station, which may be in another process.

  With real time in the Radio Settings, it plays samples that it has prepared from the scenario instead.

file_format: 1
