id: slpisac_echo_aligner
label: Echo Aligner
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: radio, label: Radio settings, dtype: raw, default: radio, hide: part}
- {id: calibration, label: Calibration file, dtype: file_open, default: '', hide: part}

inputs:
- {label: rx, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}
- {label: burst, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}
- {id: calibration, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import EchoAligner
  make: EchoAligner(${config}, ${radio}, ${calibration})

documentation: |-
  Pairs each burst with its echo by rx_time, to a fraction of a sample, and applies the calibration. Frames that span an overflow are discarded.

  rx: the USRP source's channels.
  burst: the Burst Scheduler's outputs.
  ant: the frames as radiated.
  echo: their echoes, with zero range at the first sample.
  calibration: the transmit chains' phases, restored and followed by the leakage. Connect it to the transmitter.

file_format: 1
