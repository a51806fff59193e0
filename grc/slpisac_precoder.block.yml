id: slpisac_precoder
label: SLP Precoder
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: snr_target_db, label: SNR target (dB), dtype: raw, default: '10.0'}
- {id: illumination_w, label: Illumination (W), dtype: real, default: '8.0'}
- {id: look_angle_deg, label: Look angles (deg), dtype: raw, default: '10.0'}
- {id: noise_power_w, label: Noise power (W), dtype: raw, default: 1e-10}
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
  - '''rzf-radar'''
  - '''clipped-zero-forcing'''
  option_labels:
  - ALM-RCG
  - ALM with heavy-ball steps
  - MM-ADMM (reconstruction; slow)
  - Communication only (slow)
  - Zadoff-Chu (radar only)
  - Zero forcing
  - Regularised zero forcing with a radar beam
  - Clipped and filtered zero forcing
# Not an enum, which could not take a variable.
- id: envelope
  label: Envelope
  dtype: raw
  default: '''constant-modulus'''
  options:
  - '''constant-modulus'''
  - '''peak-limited'''
  option_labels:
  - Constant modulus
  - Peak-limited
- id: papr_db
  label: 'Peak limit (dB; inf: none)'
  dtype: real
  default: '5.0'
  hide: '${ "none" if envelope == "peak-limited" or "clipped" in method else "part" if controls else "all" }'
- id: objective
  label: Users get
  dtype: enum
  default: '''margin'''
  options:
  - '''margin'''
  - '''error-rate'''
  option_labels:
  - the SNR target's margin
  - the lowest error rate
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
- {id: evaluations, label: 'Evaluations per symbol (0: no limit)', dtype: int, default: '0', category: Advanced, hide: part}
- {id: channel_error_db, label: 'Channel error (dB, or None)', dtype: raw, default: None, category: Advanced, hide: part}
- {id: amplifier_peak_db, label: 'Scale to peak (dB, or None)', dtype: raw, default: None, category: Advanced, hide: part}
- {id: zone_m, label: 'Clean zone (m; 0: none)', dtype: real, default: '0', category: Radar, hide: '${ "none" if zone_m else "part" }'}
- {id: zone_db, label: Stop at zone level (dB), dtype: real, default: '-60.0', category: Radar, hide: part}
- {id: sector_deg, label: 'Echoes come from (deg)', dtype: real_vector, default: '(-90, 90)', category: Radar, hide: part}
- id: zone_window
  label: Window of the map
  dtype: enum
  default: '''hann'''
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
  category: Radar
  hide: part
- {id: scan_deg, label: 'Scan the last look over (deg)', dtype: raw, default: '()', category: Radar, hide: part}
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
- {id: own_method, label: 'Own method (module:function)', dtype: string, default: '', category: Advanced, hide: part}

inputs:
- {label: sym, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}
- {label: chan, domain: stream, dtype: complex, vlen: '${ config.num_carriers * config.num_users * config.num_antennas }', hide: '${ "message" in channel_input }'}
- {id: channel, domain: message, optional: true, hide: '${ "stream" in channel_input }'}
- {id: look_angle_deg, domain: message, optional: true, hide: '${ not controls }'}
- {id: snr_target_db, domain: message, optional: true, hide: '${ not controls }'}
- {id: illumination_w, domain: message, optional: true, hide: '${ not controls }'}
- {id: noise_power_w, domain: message, optional: true, hide: '${ not controls }'}
- {id: calibration, domain: message, optional: true, hide: '${ not controls }'}
- {id: envelope, domain: message, optional: true, hide: '${ not controls }'}
- {id: papr_db, domain: message, optional: true, hide: '${ not controls }'}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: ref, domain: stream, dtype: complex, optional: true, multiplicity: '${ len(look_angle_deg) if hasattr(look_angle_deg, "__len__") else 1 }'}
- {id: report, domain: message, optional: true}

asserts:
- ${ all(-90 <= angle <= 90 for angle in (look_angle_deg if hasattr(look_angle_deg, '__len__') else [look_angle_deg])) }
- ${ zone_m >= 0 }
- ${ evaluations >= 0 }
- ${ 0 <= illumination_w <= config.num_antennas * config.tx_power_w }
- ${ isl_db <= 0 }
- ${ threads >= 1 }
- ${ envelope in ('constant-modulus', 'peak-limited') }
- ${ papr_db >= 0 }
- ${ (min(noise_power_w) if hasattr(noise_power_w, '__len__') else noise_power_w) > 0 }

templates:
  # GRC evaluates a dialog with its block's imports, so inf can be typed.
  imports: |-
    from math import inf
    from gr_slpisac.blocks import SlpPrecoder
  make: |-
    SlpPrecoder(
        ${config}, snr_target_db=${snr_target_db}, noise_power_w=${noise_power_w},
        illumination_w=${illumination_w}, look_angle_deg=${look_angle_deg}, channel_input=${channel_input},
        method=${own_method} or ${method}, isl_db=${isl_db}, priority=${priority}, leakage_db=${leakage_db}, backend=${backend},
        threads=${threads}, deadline_s=${deadline_s}, calibration=${calibration}, objective=${objective},
        evaluations=${evaluations}, zone_db=${zone_db}, amplifier_peak_db=${amplifier_peak_db},
        channel_error_db=${channel_error_db}, zone_m=${zone_m}, sector_deg=${sector_deg},
        zone_window=${zone_window}, scan_deg=${scan_deg}, envelope=${envelope}, papr_db=${papr_db})
  callbacks:
  - set_snr_target_db(${snr_target_db})
  - set_noise_power_w(${noise_power_w})
  - set_illumination_w(${illumination_w})
  - set_look_angle_deg(${look_angle_deg})
  - set_zone_m(${zone_m})
  - set_envelope(${envelope})
  - set_papr_db(${papr_db})

documentation: |-
  Designs constant-modulus or peak-limited OFDM frames that carry each user's symbols, with almost no range-Doppler sidelobes toward the look angle.

  Inputs
    sym: each user's symbols, at any scale, for the active subcarriers in FFT order. A tag psk_order, qam_order, snr_target_db or noise_power_w changes that user's from its frame on.
    chan: the channel, (carriers, users, antennas) flattened. As a message, it is a PDU or a complex vector.

  Outputs
    ant: each antenna's samples, with prefixes. Their modulus, or with a peak limit their rms, is the frame's DAC amplitude. Frames start at a frame_start tag.
    ref: the signal toward each look, for a Range-Doppler block of its own.
    report: a dictionary for each frame: status, isl_db, zone_db, peak_db, margin_ratio, user_error_rates and more.

  SNR target, illumination, look angles, envelope and peak limit can change while it runs: from a variable, or by a number, a vector or the envelope's name sent to a control port.

  SNR target, noise power, channel error: a number, or a list with one for each user.
  Look angles: a number, or a list for several looks.
  Envelope: the paper's constant modulus; or a limit on the peak between the samples too, which gives the users more, with flat beams and empty guard bands. Then only the ratios of the SNR targets steer. A variable holds 'constant-modulus' or 'peak-limited'.
  Peak limit: over the nominal sample power. Keep it under full scale, which a DAC amplitude of 0.5 puts at 6 dB. It shows with the peak-limited envelope, clipped zero forcing or the control ports.
  Users get: with the lowest error rate, the radar's needs always hold, the SNR target is unused, and every frame takes about the same time. An ISL of -40 dB suits it.
  Clean zone: in place of a low ISL, no echo from any angle of the sector has sidelobes within this distance of it. Give it the Range-Doppler block's window.
  Own method: a Python function of yours, which then takes the place of the method.

file_format: 1
