id: slpisac_frame_recorder
label: Frame Recorder
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: path, label: Recording, dtype: file_save, default: recording}
- {id: overwrite, label: Replace an existing one, dtype: bool, default: 'False'}
- {id: period_samples, label: 'Frame period (samples; 0: no gaps)', dtype: int, default: '0', hide: part}
- id: look_angle_deg
  label: Look angle (deg)
  dtype: real
  default: '10.0'
  hide: part
- {id: description, label: Description, dtype: string, default: '', hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}

templates:
  imports: from gr_slpisac.blocks import FrameRecorder
  make: |-
    FrameRecorder(
        ${config}, path=${path}, period_samples=${period_samples}, look_angle_deg=${look_angle_deg},
        description=${description}, overwrite=${overwrite})

documentation: |-
  Records sent and received frames as SigMF, with the frame configuration. `slpisac radar` and Frame Replay read it. Unless it may overwrite, an existing recording stops the flowgraph, and a restart goes to NAME-2.

  ant: each transmit antenna's stream.
  echo: each receive antenna's.

file_format: 1
