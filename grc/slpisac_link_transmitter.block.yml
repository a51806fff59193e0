id: slpisac_link_transmitter
label: Link Transmitter
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: link, label: Link settings, dtype: raw, default: link, hide: part}
- {id: snr_target_db, label: SNR target (dB), dtype: real, default: '15.0'}
- {id: illumination_w, label: Illumination (W), dtype: real, default: '8.0'}
- {id: look_angle_deg, label: Look angle (deg), dtype: real, default: '10.0'}
- id: frames
  label: 'Frames (0: no end)'
  dtype: int
  default: '0'
  hide: part
- id: method
  label: Method
  dtype: enum
  default: '''alm-rcg'''
  options:
  - '''alm-rcg'''
  - '''alm-heavy-ball'''
  - '''mm-admm'''
  - '''comm-only'''
  - '''zadoff-chu'''
  - '''zero-forcing'''
  option_labels:
  - ALM-RCG
  - ALM with heavy-ball steps
  - MM-ADMM (reconstruction; slow)
  - Communication only (slow)
  - Zadoff-Chu (radar only)
  - Zero forcing
- {id: isl_db, label: Stop at ISL (dB), dtype: real, default: '-60.0'}
- id: priority
  label: In a conflict, hold
  dtype: enum
  default: '''communication'''
  options:
  - '''communication'''
  - '''sensing'''
  option_labels:
  - the margins
  - the ISL
  category: Advanced
  hide: part
- {id: leakage_db, label: Guard-band leakage (dB), dtype: real, default: '-60.0', category: Advanced, hide: part}
- id: backend
  label: Back end
  dtype: enum
  default: '''auto'''
  options:
  - '''auto'''
  - '''native'''
  - '''numpy'''
  option_labels:
  - Kernel, if built
  - Kernel
  - NumPy
  category: Advanced
  hide: part
- {id: threads, label: Threads, dtype: int, default: '1', category: Advanced, hide: part}
- {id: deadline_s, label: 'Deadline per frame (s; 0: none)', dtype: real, default: '0', category: Advanced, hide: part}
- {id: calibration, label: Calibration file, dtype: file_open, default: '', category: Advanced, hide: part}
- id: controls
  label: Control ports
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - Hide
  - Show
  category: Advanced
  hide: part

inputs:
- {id: packets, domain: message, optional: true, multiplicity: '${ config.num_users }'}
- {id: look_angle_deg, domain: message, optional: true, hide: '${ not controls }'}
- {id: snr_target_db, domain: message, optional: true, hide: '${ not controls }'}
- {id: illumination_w, domain: message, optional: true, hide: '${ not controls }'}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: ref, domain: stream, dtype: complex, optional: true}
- {id: report, domain: message, optional: true}

asserts:
- ${ config.layout == 'link' }
- ${ -90 <= look_angle_deg <= 90 }
- ${ 0 <= illumination_w <= config.num_antennas * config.tx_power_w }
- ${ isl_db <= 0 }
- ${ threads >= 1 }

templates:
  imports: |-
    from gr_slpisac.blocks import LinkTransmitter
    from gr_slpisac.design import SolverOptions
  make: |-
    LinkTransmitter(
        ${config}, ${link}, snr_target_db=${snr_target_db}, illumination_w=${illumination_w},
        look_angle_deg=${look_angle_deg}, calibration=${calibration}, frames=${frames},
        options=SolverOptions(${method}, ${backend}, ${priority}, ${isl_db}, ${leakage_db}, ${threads},
        ${deadline_s} or None))
  callbacks:
  - set_snr_target_db(${snr_target_db})
  - set_illumination_w(${illumination_w})
  - set_look_angle_deg(${look_angle_deg})

documentation: |-
  The base station's precoder for a real link. It serves each user whose channel reports are fresh, and sounds the channel in every frame. With an automatic SNR target, the one given here is the highest.

  Inputs
    packets: PDUs for each user.

  Outputs
    ant: each antenna's samples, with prefixes, at the frame's DAC amplitude. Frames start at a frame_start tag.
    ref: the signal toward the look angle, for the Range-Doppler block.
    report: a dictionary for each frame: status, isl_db, margin_ratio, illumination_ratio and more.

  SNR target, illumination and look angle can change while it runs: from a variable, or by a number sent to a control port.

file_format: 1
