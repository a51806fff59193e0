id: slpisac_frame_replay
label: Frame Replay
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: path, label: Recording, dtype: file_open, default: recording}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}

templates:
  imports: from gr_slpisac.blocks import FrameReplay
  make: FrameReplay(${config}, ${path})

documentation: |-
  Plays a SigMF recording once. Its frames must be those of the configuration.

  ant: each transmit antenna's stream.
  echo: each receive antenna's.

file_format: 1
