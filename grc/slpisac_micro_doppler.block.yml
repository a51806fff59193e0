id: slpisac_micro_doppler
label: Micro-Doppler
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: range_m, label: Range (m), dtype: real, default: '0'}
- {id: angle_deg, label: Angle (deg), dtype: real, default: '10.0'}
- {id: length, label: Frames in a column, dtype: int, default: '64'}
- {id: period_samples, label: 'Frame period (samples; 0: no gaps)', dtype: int, default: '0', hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}

outputs:
- {id: spectrum, domain: message, optional: true}

asserts:
- ${ length >= 4 }

templates:
  imports: from gr_slpisac.blocks import MicroDopplerSpectrogram
  make: |-
    MicroDopplerSpectrogram(
        ${config}, range_m=${range_m}, angle_deg=${angle_deg}, length=${length},
        period_samples=${period_samples})
  callbacks:
  - look_at(${range_m}, ${angle_deg})

documentation: |-
  The velocities at one range and angle over time, with static echoes removed.

  ant: each transmit antenna's stream.
  echo: each receive antenna's.
  spectrum: a PDU of dB for each column, for a Spectrogram block.

file_format: 1
