id: slpisac_emulated_user_source
label: Emulated User Source
category: '[SLP ISAC]'
flags:
- python
- throttle

parameters:
- {id: radio, label: Radio settings, dtype: raw, default: radio, hide: part}
- {id: user, label: User (from 0), dtype: int, default: '0'}

outputs:
- {label: out, domain: stream, dtype: complex}

asserts:
- ${ user >= 0 }

templates:
  imports: from gr_slpisac.radio import EmulatedUserSource
  make: EmulatedUserSource(${radio}, ${user})

documentation: |-
  Stands in for a user's UHD source. It hears an emulated base station, which may be in another process.

file_format: 1
