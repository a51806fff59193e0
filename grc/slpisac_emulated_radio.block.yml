id: slpisac_emulated_radio
label: Emulated Radio
category: '[SLP ISAC]'
flags:
- show_id
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: radio, label: Radio settings, dtype: raw, default: radio, hide: part}
- {id: seed, label: Seed, dtype: int, default: '0'}
- id: noise_power_w
  label: Users' noise power (W)
  dtype: raw
  default: 1e-10
  hide: part
- {id: targets, label: Targets, dtype: raw, default: '[(78.07, 0, 10, 20)]', category: Room, hide: part}
- {id: radar_noise_w, label: Radar noise power (W), dtype: real, default: 1e-10, category: Room, hide: part}
- {id: element_gain_db, label: Gain of each element (dB), dtype: real, default: '0', category: Room, hide: part}
- {id: tx_leakage_db, label: 'Transmit leakage (dB, or None)', dtype: raw, default: None, category: Room, hide: part}
- {id: moving, label: Targets move, dtype: bool, default: 'True', category: Room, hide: part}
- {id: distances_m, label: Distances (m), dtype: real_vector, default: '[]', category: Fading, hide: part}
- {id: hold_frames, label: Frames per draw, dtype: int, default: '0', category: Fading, hide: part}
- {id: doppler_hz, label: Doppler (Hz), dtype: real, default: '0', category: Fading, hide: part}
- {id: num_taps, label: Taps, dtype: int, default: '4', category: Fading, hide: part}
- {id: path_loss_db, label: Path loss at 1 m (dB), dtype: real, default: '-30', category: Fading, hide: part}
- {id: path_loss_exponent, label: Path loss exponent, dtype: real, default: '2.6', category: Fading, hide: part}
- {id: file, label: 'Measured channel to replay (FILE or FILE:NAME)', dtype: file_open, default: '', category: Fading, hide: part}
- {id: frequency_offset_carriers, label: Frequency offset (subcarriers), dtype: raw, default: '0', category: Impairments, hide: part}
- {id: clock_offset_ppm, label: Clock offset (ppm), dtype: raw, default: '0', category: Impairments, hide: part}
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
- {id: coupling_db, label: 'Antenna coupling (dB, or None)', dtype: raw, default: None, category: Room, hide: part}
- {id: clutter, label: Static scatterers, dtype: int, default: '0', category: Room, hide: part}
- {id: clutter_range_m, label: Their ranges (m), dtype: real_vector, default: '(2, 20)', category: Room, hide: part}
- {id: clutter_dbsm, label: Their RCS (dBsm), dtype: real_vector, default: '(-10, 10)', category: Room, hide: part}
- {id: antenna_error_db, label: Gain errors on the radar's path (dB), dtype: real, default: '0', category: Room, hide: part}
- {id: antenna_error_deg, label: Phase errors on the radar's path (deg), dtype: real, default: '0', category: Room, hide: part}
- {id: carrier_leakage_dbc, label: Carrier leakage (dBc), dtype: real, default: '-40', category: Hardware, hide: part}
- {id: iq_image_dbc, label: IQ image (dBc), dtype: real, default: '-45', category: Hardware, hide: part}
- {id: droop_db, label: Passband droop (dB), dtype: real, default: '1', category: Hardware, hide: part}
- {id: ripple_db, label: Passband ripple (dB), dtype: real, default: '0.1', category: Hardware, hide: part}
- {id: jitter_deg, label: Phase jitter (deg rms), dtype: real, default: '0.2', category: Hardware, hide: part}
- {id: wander_deg, label: Phase wander (deg rms), dtype: real, default: '0.3', category: Hardware, hide: part}
- {id: drift_deg_per_min, label: Drift of each chain (deg/min), dtype: real, default: '1', category: Hardware, hide: part}
- {id: underflow_probability, label: Underflows per burst, dtype: real, default: '5e-4', category: Hardware, hide: part}
- {id: stale_samples, label: Stale samples after a restart, dtype: int, default: '1996', category: Hardware, hide: part}
- {id: gnuradio_version, label: GNU Radio version to imitate, dtype: string, default: '', category: Hardware, hide: part}
- {id: user_converter_db, label: "Users' converter noise at 0 dB gain (dB)", dtype: raw, default: None, category: Hardware, hide: part}
- {id: interference_probability, label: Interference per burst, dtype: real, default: '0', category: Hardware, hide: part}
- {id: interference_db, label: Its level over the noise (dB), dtype: real, default: '50', category: Hardware, hide: part}
- {id: slip_probability, label: Timing slips per burst, dtype: real, default: '0', category: Hardware, hide: part}
- {id: slip_samples, label: Their size (samples), dtype: real, default: '1', category: Hardware, hide: part}
- {id: walls_m, label: 'Side walls (m; such as [-3, 4])', dtype: real_vector, default: '()', category: Room, hide: part}
- {id: wall_loss_db, label: Loss of a reflection (dB), dtype: real, default: '8', category: Room, hide: part}

value: ${ config }

templates:
  imports: |-
    from gr_slpisac.blocks.sim.channels import as_targets
    from gr_slpisac.design import DesignGoal
    from gr_slpisac.radio import EmulatedRadio
    from gr_slpisac.scenario import Scenario
    from gr_slpisac.sim import Fading, Hardware, Impairments, Scene
  var_make: |-
    self.${id} = ${id} = EmulatedRadio(Scenario(
        frame=${config}, radio=${radio}, seed=${seed},
        goal=DesignGoal(noise_power_w=${noise_power_w}, illumination_w=0), targets=as_targets(${targets}),
        scene=Scene(${radar_noise_w}, ${element_gain_db}, ${tx_leakage_db}, ${moving},
        ${antenna_error_db}, ${antenna_error_deg}, coupling_db=${coupling_db}, clutter=${clutter}, clutter_range_m=${clutter_range_m},
        clutter_dbsm=${clutter_dbsm}, walls_m=${walls_m}, wall_loss_db=${wall_loss_db}),
        fading=Fading(distances_m=${distances_m}, hold_frames=${hold_frames}, doppler_hz=${doppler_hz},
        num_taps=${num_taps}, path_loss_db=${path_loss_db}, path_loss_exponent=${path_loss_exponent},
        file=${file}, file_tones=${file_tones}, file_axes=tuple(${file_axes}), file_centred=${file_centred},
        model=${model}, delay_spread_s=${delay_spread_s},
        rice_db=${rice_db}, angles_deg=${angles_deg}), impairments=Impairments(frequency_offset_carriers=${frequency_offset_carriers},
        clock_offset_ppm=${clock_offset_ppm}, delay_samples=${delay_samples}, phase_noise_hz=${phase_noise_hz},
        dc_offset_db=${dc_offset_db}, antenna_gain_db=${antenna_gain_db},
        antenna_phase_deg=${antenna_phase_deg}, antenna_delay_samples=${antenna_delay_samples},
        saturation_db=${saturation_db}, bits=${bits}),
        hardware=Hardware(
        carrier_leakage_dbc=${carrier_leakage_dbc}, iq_image_dbc=${iq_image_dbc},
        droop_db=${droop_db}, ripple_db=${ripple_db},
        jitter_deg=${jitter_deg}, wander_deg=${wander_deg},
        drift_deg_per_min=${drift_deg_per_min}, underflow_probability=${underflow_probability},
        stale_samples=${stale_samples}, gnuradio_version=${gnuradio_version},
        user_converter_db=${user_converter_db},
        interference_probability=${interference_probability}, interference_db=${interference_db},
        slip_probability=${slip_probability}, slip_samples=${slip_samples})))

documentation: |-
  One emulated device, its room and its users' air. Give its ID to the Emulated USRP Sink and Source.

  Targets: a list of (range in m, velocity in m/s, angle in degrees, RCS in dBsm), each with an optional fifth entry, the angle rate in degrees per second. A sixth makes it a person who walks that many metres and turns back. A seventh is its velocity across the line of sight. Positive velocity recedes.

  For offsets and antenna errors, a list gives each user's or antenna's own value, and a number bounds a random draw.

file_format: 1
