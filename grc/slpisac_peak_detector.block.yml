id: slpisac_peak_detector
label: Peak Detector (CFAR)
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: false_alarm_probability, label: False-alarm probability, dtype: real, default: 1e-6}
- id: cfar
  label: Kind
  dtype: enum
  default: '''os'''
  options:
  - '''os'''
  - '''ca'''
  option_labels:
  - Ordered statistic
  - Cell averaging
- id: window
  label: The map's window
  dtype: enum
  default: '''none'''
  options:
  - '''none'''
  - '''hann'''
  - '''hamming'''
  - '''blackmanharris'''
  option_labels:
  - None
  - Hann
  - Hamming
  - Blackman-Harris
  hide: part
- {id: guard, label: Guard cells on each side, dtype: int, default: '1', category: Advanced, hide: part}
- {id: training, label: Training cells on each side, dtype: int, default: '3', category: Advanced, hide: part}

inputs:
- {label: power, domain: stream, dtype: float, vlen: '${ config.num_symbols * config.num_carriers }'}

outputs:
- {id: detections, domain: message, optional: true}

asserts:
- ${ 0 < false_alarm_probability <= 0.5 }
- ${ guard >= 0 and training >= 1 }

templates:
  imports: from gr_slpisac.blocks import PeakDetector
  make: |-
    PeakDetector(
        ${config}, false_alarm_probability=${false_alarm_probability}, cfar=${cfar}, window=${window},
        guard=${guard}, training=${training})

documentation: |-
  Two-dimensional CFAR, with one detection for each target. The probability is for each cell.

  power: from a Range-Doppler block.
  detections: time_s, and a list with range_m, velocity_mps and snr_db. Times count from the first frame, and follow frame_time tags.

file_format: 1
