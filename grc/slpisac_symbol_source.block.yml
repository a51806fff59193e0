id: slpisac_symbol_source
label: Symbol Source
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: frames, label: 'Frames (0: no end)', dtype: int, default: '0'}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}

outputs:
- {label: sym, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}

asserts:
- ${ frames >= 0 }

templates:
  imports: from gr_slpisac.blocks import SymbolSource
  make: SymbolSource(${config}, frames=${frames}, seed=${seed})

documentation: |-
  Random symbols of the frame's modulations, a stream for each user.

file_format: 1
