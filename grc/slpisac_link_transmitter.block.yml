id: slpisac_link_transmitter
label: Link Transmitter
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: link, label: Link settings, dtype: raw, default: link, hide: part}
- {id: snr_target_db, label: SNR target (dB), dtype: raw, default: '15.0'}
- {id: illumination_w, label: Illumination (W), dtype: real, default: '8.0'}
- {id: look_angle_deg, label: Look angles (deg), dtype: raw, default: '10.0'}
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
- {id: packets, domain: message, optional: true, multiplicity: '${ config.num_users }'}
- {id: look_angle_deg, domain: message, optional: true, hide: '${ not controls }'}
- {id: snr_target_db, domain: message, optional: true, hide: '${ not controls }'}
- {id: illumination_w, domain: message, optional: true, hide: '${ not controls }'}
- {id: calibration, domain: message, optional: true}
- {id: slots, domain: message, optional: true}
- {id: envelope, domain: message, optional: true, hide: '${ not controls }'}
- {id: papr_db, domain: message, optional: true, hide: '${ not controls }'}
- {id: ip, domain: message, optional: true}

outputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {label: ref, domain: stream, dtype: complex, optional: true, multiplicity: '${ len(look_angle_deg) if hasattr(look_angle_deg, "__len__") else 1 }'}
- {id: report, domain: message, optional: true}
- {id: uplink, domain: message, optional: true}

asserts:
- ${ config.layout == 'link' }
- ${ all(-90 <= angle <= 90 for angle in (look_angle_deg if hasattr(look_angle_deg, '__len__') else [look_angle_deg])) }
- ${ zone_m >= 0 }
- ${ evaluations >= 0 }
- ${ 0 <= illumination_w <= config.num_antennas * config.tx_power_w }
- ${ isl_db <= 0 }
- ${ threads >= 1 }
- ${ envelope in ('constant-modulus', 'peak-limited') }
- ${ papr_db >= 0 }

templates:
  # GRC evaluates a dialog with its block's imports, so inf can be typed.
  imports: |-
    from math import inf
    from gr_slpisac.blocks import LinkTransmitter
    from gr_slpisac.design import SolverOptions
  make: |-
    LinkTransmitter(
        ${config}, ${link}, snr_target_db=${snr_target_db}, illumination_w=${illumination_w},
        look_angle_deg=${look_angle_deg}, calibration=${calibration}, frames=${frames},
        channel_error_db=${channel_error_db}, zone_m=${zone_m}, sector_deg=${sector_deg},
        zone_window=${zone_window}, scan_deg=${scan_deg}, envelope=${envelope}, papr_db=${papr_db},
        options=SolverOptions(${own_method} or ${method}, ${backend}, ${priority}, ${isl_db}, ${leakage_db}, ${threads},
        ${deadline_s} or None, ${objective}, ${evaluations} or None, ${zone_db}, ${amplifier_peak_db}))
  callbacks:
  - set_snr_target_db(${snr_target_db})
  - set_illumination_w(${illumination_w})
  - set_look_angle_deg(${look_angle_deg})
  - set_zone_m(${zone_m})
  - set_envelope(${envelope})
  - set_papr_db(${papr_db})

documentation: |-
  The base station's precoder for a real link. It serves each user whose channel reports are fresh, and sounds the channel in every frame. With an automatic SNR target, the one given here is the highest.

  Inputs
    packets: PDUs for each user.
    slots: from the Burst Scheduler, so that channels are predicted to the true time on air.
    calibration: from the Echo Aligner, which follows the chains' phases. Give both the same file.
    ip: IP packets, as from a TUNTAP PDU block. Each goes to the user who has sent from its destination address, or else to all.

  Outputs
    ant: each antenna's samples, with prefixes. Their modulus, or with a peak limit their rms, is the frame's DAC amplitude. Frames start at a frame_start tag.
    ref: the signal toward each look, for a Range-Doppler block of its own.
    report: a dictionary for each frame: status, isl_db, zone_db, peak_db, margin_ratio, user_error_rates and more; in link version 2, each user's scheme, delivery, goodput, report age and channel error.
    uplink: the PDUs that users send back over the feedback network, in link version 2.

  SNR target, illumination, look angles, envelope and peak limit can change while it runs: from a variable, or by a number, a vector or the envelope's name sent to a control port.

  SNR target, channel error: a number, or a list with one for each user.
  Look angles: a number, or a list for several looks.
  Envelope: the paper's constant modulus; or a limit on the peak between the samples too, which gives the users more, with flat beams and empty guard bands. Then only the ratios of the SNR targets steer. A variable holds 'constant-modulus' or 'peak-limited'.
  Peak limit: over the nominal sample power. Keep it under full scale, which a DAC amplitude of 0.5 puts at 6 dB. It shows with the peak-limited envelope, clipped zero forcing or the control ports.
  Users get: with the lowest error rate, the radar's needs always hold, the SNR target is unused, and every frame takes about the same time. An ISL of -40 dB suits it.
  Clean zone: in place of a low ISL, no echo from any angle of the sector has sidelobes within this distance of it. Give it the Range-Doppler block's window.
  Own method: a Python function of yours, which then takes the place of the method.

file_format: 1
