id: slpisac_impaired_channel
label: Impaired Channel
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: noise_power_w, label: Noise power (W), dtype: raw, default: 1e-10}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}
- {id: distances_m, label: Distances (m), dtype: real_vector, default: '[]', category: Fading, hide: part}
- {id: hold_frames, label: Frames per draw, dtype: int, default: '0', category: Fading, hide: part}
- {id: doppler_hz, label: Doppler (Hz), dtype: real, default: '0', category: Fading, hide: part}
- {id: num_taps, label: Taps, dtype: int, default: '4', category: Fading, hide: part}
- {id: path_loss_db, label: Path loss at 1 m (dB), dtype: real, default: '-30', category: Fading, hide: part}
- {id: path_loss_exponent, label: Path loss exponent, dtype: real, default: '2.6', category: Fading, hide: part}
- {id: file, label: 'Measured channel to replay (FILE or FILE:NAME)', dtype: file_open, default: '', category: Fading, hide: part}
- {id: frequency_offset_carriers, label: Frequency offset (subcarriers), dtype: raw, default: '0', category: Impairments, hide: none}
- {id: clock_offset_ppm, label: Clock offset (ppm), dtype: raw, default: '0', category: Impairments, hide: none}
- {id: delay_samples, label: Delay (samples), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: phase_noise_hz, label: Oscillator linewidth (Hz), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: dc_offset_db, label: 'DC offset over noise (dB, or None)', dtype: raw, default: None, category: Impairments, hide: part}
- {id: antenna_gain_db, label: Antenna gain error (dB), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: antenna_phase_deg, label: Antenna phase error (deg), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: antenna_delay_samples, label: Antenna delay error (samples), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: saturation_db, label: 'Amplifier saturation (dB, or None)', dtype: raw, default: None, category: Impairments, hide: part}
- {id: bits, label: Converter bits (or None), dtype: raw, default: None, category: Impairments, hide: part}
- id: model
  label: Channel model
  dtype: string
  default: equal
  options: [equal, exponential, tdl-a, tdl-b, tdl-c, tdl-d, tdl-e, cdl-a, cdl-b, cdl-c, cdl-d, cdl-e]
  option_labels: [Equal taps, Exponential, TDL-A, TDL-B, TDL-C, TDL-D, TDL-E, CDL-A, CDL-B, CDL-C, CDL-D, CDL-E]
  category: Fading
  hide: part
- {id: delay_spread_s, label: RMS delay spread (s), dtype: real, default: 30e-9, category: Fading, hide: part}
- {id: rice_db, label: 'Line of sight, K-factor (dB, or None)', dtype: raw, default: None, category: Fading, hide: part}
- {id: angles_deg, label: 'Users'' angles (deg)', dtype: real_vector, default: '[]', category: Fading, hide: part}
- {id: file_tones, label: Subcarriers of the measured channel, dtype: int_vector, default: '[]', category: Fading, hide: part}
- {id: file_axes, label: Axes of the measured channel, dtype: raw, default: '()', category: Fading, hide: part}
- {id: file_centred, label: Its subcarriers run from the lowest up, dtype: bool, default: 'False', category: Fading, hide: part}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}

outputs:
- {label: user, domain: stream, dtype: complex, multiplicity: '${ config.num_users }'}

asserts:
- ${ (min(noise_power_w) if hasattr(noise_power_w, '__len__') else noise_power_w) > 0 }

templates:
  imports: |-
    from gr_slpisac.blocks import ImpairedChannel
    from gr_slpisac.sim import Fading, Impairments
  make: |-
    ImpairedChannel(
        ${config}, Fading(distances_m=${distances_m}, hold_frames=${hold_frames}, doppler_hz=${doppler_hz},
        num_taps=${num_taps}, path_loss_db=${path_loss_db}, path_loss_exponent=${path_loss_exponent},
        file=${file}, file_tones=${file_tones}, file_axes=tuple(${file_axes}), file_centred=${file_centred},
        model=${model}, delay_spread_s=${delay_spread_s},
        rice_db=${rice_db}, angles_deg=${angles_deg}), Impairments(frequency_offset_carriers=${frequency_offset_carriers},
        clock_offset_ppm=${clock_offset_ppm}, delay_samples=${delay_samples}, phase_noise_hz=${phase_noise_hz},
        dc_offset_db=${dc_offset_db}, antenna_gain_db=${antenna_gain_db},
        antenna_phase_deg=${antenna_phase_deg}, antenna_delay_samples=${antenna_delay_samples},
        saturation_db=${saturation_db}, bits=${bits}), noise_power_w=${noise_power_w}, seed=${seed})

documentation: |-
  Fading to users who have radios and clocks of their own.

  For offsets and antenna errors, a list gives each user's or antenna's own value, and a number bounds a random draw.

  ant: each antenna's stream.
  user: each user's ADC samples, for a User Receiver.

file_format: 1
