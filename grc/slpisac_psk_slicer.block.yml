id: slpisac_psk_slicer
label: PSK/QAM Slicer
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
  sent: each user's sent symbols, for the error count. Their psk_order and qam_order tags change the modulation.
  idx: the index of the nearest point.
  pts: the received points, at a gain of 1. A QAM user estimates its gain from each frame.
  errors: symbols, errors for each user, and symbol_error_rate so far.

file_format: 1
