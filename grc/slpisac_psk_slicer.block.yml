id: slpisac_psk_slicer
label: PSK Slicer
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: counting, label: Count errors, dtype: bool, default: 'True'}
- {id: points, label: Give received points, dtype: bool, default: 'False', hide: part}

inputs:
- {label: user, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}
- {label: sent, domain: stream, dtype: complex, multiplicity: '${ config.num_users }', hide: '${ not counting }'}

outputs:
- {label: idx, domain: stream, dtype: short, multiplicity: '${ config.num_users }'}
- {label: pts, domain: stream, dtype: complex, multiplicity: '${ config.num_users }', hide: '${ not points }'}
- {id: errors, domain: message, optional: true}

templates:
  imports: from gr_slpisac.blocks import PskSlicer
  make: PskSlicer(${config})

documentation: |-
  Demodulates frames for perfectly synchronised users.

  user: each user's received stream.
  sent: each user's sent symbols, for the error count.
  idx: the index of the nearest PSK point.
  pts: the received points, with a mean modulus of 1.
  errors: symbols, errors for each user, and symbol_error_rate so far.

file_format: 1
