id: slpisac_frame_repeater
label: Frame Repeater
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: source, label: Frame file, dtype: file_open, default: ''}
- {id: frames, label: 'Frames (0: no end)', dtype: int, default: '0'}
- {id: calibration, label: Calibration file, dtype: file_open, default: '', hide: part}

inputs:
- {id: calibration, domain: message, optional: true}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}

asserts:
- ${ frames >= 0 }

templates:
  imports: from gr_slpisac.blocks import FrameRepeater
  make: FrameRepeater(${config}, source=${source}, frames=${frames}, calibration=${calibration})

documentation: |-
  Repeats the frames in an .npz or .mat file from `slpisac design`, for sensing at full rate.

  calibration: from the Echo Aligner. With a calibration file, the frames are radiated as they were designed.
  ant: each antenna's stream, with prefixes, at the DAC amplitude.

file_format: 1
