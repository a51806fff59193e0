id: slpisac_multi_user_channel
label: Multi-User Channel
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: noise_power_w, label: Noise power (W), dtype: raw, default: 1e-10}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: chan, domain: stream, dtype: complex, vlen: '${ config.num_carriers * config.num_users * config.num_antennas }'}

outputs:
- {label: user, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}

asserts:
- ${ (min(noise_power_w) if hasattr(noise_power_w, '__len__') else noise_power_w) >= 0 }

templates:
  imports: from gr_slpisac.blocks import MultiUserChannel
  make: MultiUserChannel(${config}, noise_power_w=${noise_power_w}, seed=${seed})

documentation: |-
  Applies each frame's channel in the time domain, for perfectly synchronised users.

  Noise power: a number, or a list with one for each user.

  ant: each antenna's stream.
  chan: from a Fading Source.
  user: what each user receives, with noise, in square-root watts.

file_format: 1
