id: slpisac_target_estimator
label: Target Estimator
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: integrate_frames, label: Frames in an interval, dtype: int, default: '1'}
- {id: remove_clutter, label: Remove static clutter, dtype: bool, default: 'False'}
- {id: period_samples, label: 'Frame period (samples; 0: no gaps)', dtype: int, default: '0', hide: part}
- {id: max_range_m, label: 'Largest range (m; 0: all)', dtype: real, default: '0', hide: part}
- id: false_alarm_probability
  label: False-alarm probability
  dtype: real
  default: 1e-9
  category: Advanced
  hide: part
- {id: max_targets, label: Most targets, dtype: int, default: '16', category: Advanced, hide: part}
- {id: dynamic_range_db, label: Dynamic range (dB), dtype: real, default: '70', category: Advanced, hide: part}
- {id: max_load, label: 'Most load (under 1: skip searches)', dtype: real, default: '1', category: Advanced, hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}

outputs:
- {id: map, domain: message, optional: true}
- {id: detections, domain: message, optional: true}
- {id: range_angle, domain: message, optional: true}
- {id: top_view, domain: message, optional: true}

asserts:
- ${ integrate_frames >= 1 + remove_clutter }
- ${ max_range_m >= 0 }

templates:
  imports: |-
    from gr_slpisac.blocks import TargetEstimator
    from gr_slpisac.radar import RadarSettings
  make: |-
    TargetEstimator(
        ${config}, RadarSettings(integrate_frames=${integrate_frames}, remove_clutter=${remove_clutter},
        false_alarm_probability=${false_alarm_probability}, max_targets=${max_targets},
        dynamic_range_db=${dynamic_range_db}, max_load=${max_load}, max_range_m=${max_range_m}),
        period_samples=${period_samples})

documentation: |-
  Range, velocity and angle of every target, finer than a bin. It cancels each target and looks again, and can integrate over many frames.

  ant: each transmit antenna's stream.
  echo: each receive antenna's.
  detections: time_s, and a list with range_m, velocity_mps, angle_deg, snr_db and is_multipath, which marks a reflection in a wall. Also bursts_judged, bursts_mended and bursts_left_out, for that interval.
  map, range_angle, top_view: PDUs of power with their axes, at most 25 times a second. The last is for a Top View block.

  A largest range makes the search of a wide band several times faster, if static clutter is removed.

  With a load under 1, every frame is still integrated, but the search may skip an interval.

file_format: 1
