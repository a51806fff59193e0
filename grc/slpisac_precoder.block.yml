id: slpisac_precoder
label: SLP Precoder
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: snr_target_db, label: SNR target (dB), dtype: real, default: '10.0'}
- {id: illumination_w, label: Illumination (W), dtype: real, default: '8.0'}
- {id: look_angle_deg, label: Look angle (deg), dtype: real, default: '10.0'}
- {id: noise_power_w, label: Noise power (W), dtype: real, default: 1e-10}
- id: channel_input
  label: Channel comes as
  dtype: enum
  default: '''stream'''
  options:
  - '''stream'''
  - '''message'''
  option_labels:
  - a vector for each frame
  - a message; the latest holds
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
- {label: sym, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}
- {label: chan, domain: stream, dtype: complex, vlen: '${ config.num_carriers * config.num_users * config.num_antennas }', hide: '${ "message" in channel_input }'}
- {id: channel, domain: message, optional: true, hide: '${ "stream" in channel_input }'}
- {id: look_angle_deg, domain: message, optional: true, hide: '${ not controls }'}
- {id: snr_target_db, domain: message, optional: true, hide: '${ not controls }'}
- {id: illumination_w, domain: message, optional: true, hide: '${ not controls }'}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: ref, domain: stream, dtype: complex, optional: true}
- {id: report, domain: message, optional: true}

asserts:
- ${ -90 <= look_angle_deg <= 90 }
- ${ 0 <= illumination_w <= config.num_antennas * config.tx_power_w }
- ${ isl_db <= 0 }
- ${ threads >= 1 }
- ${ noise_power_w > 0 }

templates:
  imports: from gr_slpisac.blocks import SlpPrecoder
  make: |-
    SlpPrecoder(
        ${config}, snr_target_db=${snr_target_db}, noise_power_w=${noise_power_w},
        illumination_w=${illumination_w}, look_angle_deg=${look_angle_deg}, channel_input=${channel_input},
        method=${method}, isl_db=${isl_db}, priority=${priority}, leakage_db=${leakage_db}, backend=${backend},
        threads=${threads}, deadline_s=${deadline_s}, calibration=${calibration})
  callbacks:
  - set_snr_target_db(${snr_target_db})
  - set_illumination_w(${illumination_w})
  - set_look_angle_deg(${look_angle_deg})

documentation: |-
  Designs constant-modulus OFDM frames that carry each user's symbols, with almost no range-Doppler sidelobes toward the look angle.

  Inputs
    sym: each user's PSK symbols, of modulus 1, for the active subcarriers in FFT order.
    chan: the channel, (carriers, users, antennas) flattened. As a message, it is a PDU or a complex vector.

  Outputs
    ant: each antenna's samples, with prefixes, at the frame's DAC amplitude. Frames start at a frame_start tag.
    ref: the signal toward the look angle, for the Range-Doppler block.
    report: a dictionary for each frame: status, isl_db, margin_ratio, illumination_ratio and more.

  SNR target, illumination and look angle can change while it runs: from a variable, or by a number sent to a control port.

file_format: 1
