id: slpisac_radar_scene
label: Radar Scene
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: targets, label: Targets, dtype: raw, default: '[(78.07, 0, 10, 20)]'}
- {id: radar_noise_w, label: Radar noise power (W), dtype: real, default: 1e-10}
- {id: element_gain_db, label: Gain of each element (dB), dtype: real, default: '0', hide: part}
- {id: tx_leakage_db, label: 'Transmit leakage (dB, or None)', dtype: raw, default: None, category: Advanced, hide: part}
- {id: moving, label: Targets move, dtype: bool, default: 'True', category: Advanced, hide: part}
- {id: antenna_error_db, label: Antenna gain errors up to (dB), dtype: real, default: '0', category: Advanced, hide: part}
- {id: antenna_error_deg, label: Antenna phase errors up to (deg), dtype: real, default: '0', category: Advanced, hide: part}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}
- {id: coupling_db, label: 'Antenna coupling (dB, or None)', dtype: raw, default: None, category: Room, hide: part}
- {id: clutter, label: Static scatterers, dtype: int, default: '0', category: Room, hide: part}
- {id: clutter_range_m, label: Their ranges (m), dtype: real_vector, default: '(2, 20)', category: Room, hide: part}
- {id: clutter_dbsm, label: Their RCS (dBsm), dtype: real_vector, default: '(-10, 10)', category: Room, hide: part}
- {id: walls_m, label: 'Side walls (m; such as [-3, 4])', dtype: real_vector, default: '()', category: Room, hide: part}
- {id: wall_loss_db, label: Loss of a reflection (dB), dtype: real, default: '8', category: Room, hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}

outputs:
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}

asserts:
- ${ radar_noise_w >= 0 }

templates:
  imports: |-
    from gr_slpisac.blocks import RadarScene
    from gr_slpisac.sim import Scene
  make: |-
    RadarScene(
        ${config}, ${targets}, Scene(${radar_noise_w}, ${element_gain_db}, ${tx_leakage_db}, ${moving},
        ${antenna_error_db}, ${antenna_error_deg},
        coupling_db=${coupling_db}, clutter=${clutter}, clutter_range_m=${clutter_range_m},
        clutter_dbsm=${clutter_dbsm}, walls_m=${walls_m}, wall_loss_db=${wall_loss_db}), seed=${seed})
  callbacks:
  - set_targets(${targets})

documentation: |-
  Echoes by the radar equation, in the time domain.

  Targets: a list of (range in m, velocity in m/s, angle in degrees, RCS in dBsm), each with an optional fifth entry, the angle rate in degrees per second. A sixth makes it a person who walks that many metres and turns back. A seventh is its velocity across the line of sight. Positive velocity recedes.

  ant: each antenna's stream.
  echo: each receive antenna's, with noise, in square-root watts.

file_format: 1
