id: slpisac_target_tracker
label: Target Tracker
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: interval_s, label: 'Interval (s; 0: one frame)', dtype: real, default: '0', hide: part}
- {id: lead_s, label: Steer ahead by (s), dtype: real, default: '0'}
- {id: num_looks, label: Looks to steer, dtype: int, default: '1', hide: part}
- {id: acceleration_mps2, label: Acceleration (m/s^2), dtype: real, default: '3', category: Advanced, hide: part}
- {id: angular_acceleration_dps2, label: Angular acceleration (deg/s^2), dtype: real, default: '30', category: Advanced, hide: part}
- {id: confirm_hits, label: Hits to confirm, dtype: int, default: '3', category: Advanced, hide: part}
- {id: max_misses, label: Misses to end, dtype: int, default: '5', category: Advanced, hide: part}

inputs:
- {id: detections, domain: message, optional: true}

outputs:
- {id: tracks, domain: message, optional: true}
- {id: look_angle_deg, domain: message, optional: true}

asserts:
- ${ confirm_hits >= 1 }

templates:
  imports: from gr_slpisac.blocks import TargetTracker
  make: |-
    TargetTracker(
        ${config}, interval_s=${interval_s}, acceleration_mps2=${acceleration_mps2},
        angular_acceleration_dps2=${angular_acceleration_dps2}, confirm_hits=${confirm_hits},
        max_misses=${max_misses}, lead_s=${lead_s}, num_looks=${num_looks})

documentation: |-
  Follows several targets with stable identities.

  detections: from a Target Estimator or a Peak Detector.
  tracks: time_s, and a list with identity, range_m, velocity_mps and angle_deg. messages_dropped counts the intervals that came too fast.
  look_angle_deg: the strongest track's, for a precoder's control port; with several looks, a vector with one track's for each. A track without an angle never steers.

file_format: 1
