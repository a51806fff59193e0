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
- {id: file, label: Measured channel to replay, dtype: file_open, default: '', category: Fading, hide: part}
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

value: ${ config }

templates:
  imports: |-
    from gr_slpisac.blocks.sim.channels import as_targets
    from gr_slpisac.design import DesignGoal
    from gr_slpisac.radio import EmulatedRadio
    from gr_slpisac.scenario import Scenario
    from gr_slpisac.sim import Fading, Impairments, Scene
  var_make: |-
    self.${id} = ${id} = EmulatedRadio(Scenario(
        frame=${config}, radio=${radio}, seed=${seed},
        goal=DesignGoal(noise_power_w=${noise_power_w}, illumination_w=0), targets=as_targets(${targets}),
        scene=Scene(${radar_noise_w}, ${element_gain_db}, ${tx_leakage_db}, ${moving}),
        fading=Fading(distances_m=${distances_m}, hold_frames=${hold_frames}, doppler_hz=${doppler_hz},
        num_taps=${num_taps}, path_loss_db=${path_loss_db}, path_loss_exponent=${path_loss_exponent},
        file=${file}), impairments=Impairments(frequency_offset_carriers=${frequency_offset_carriers},
        clock_offset_ppm=${clock_offset_ppm}, delay_samples=${delay_samples}, phase_noise_hz=${phase_noise_hz},
        dc_offset_db=${dc_offset_db}, antenna_gain_db=${antenna_gain_db},
        antenna_phase_deg=${antenna_phase_deg}, antenna_delay_samples=${antenna_delay_samples},
        saturation_db=${saturation_db}, bits=${bits})))

documentation: |-
  One emulated device, its room and its users' air. Give its ID to the Emulated USRP Sink and Source.

  Targets: a list of (range in m, velocity in m/s, angle in degrees, RCS in dBsm), each with an optional fifth entry, the angle rate in degrees per second. Positive velocity recedes.

  For offsets and antenna errors, a list gives each user's or antenna's own value, and a number bounds a random draw.

file_format: 1
