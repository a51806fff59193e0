id: slpisac_fading_source
label: Fading Source
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: distances_m, label: Distances (m), dtype: real_vector, default: '[]'}
- {id: hold_frames, label: Frames per draw, dtype: int, default: '1'}
- {id: doppler_hz, label: Doppler (Hz), dtype: real, default: '0', hide: part}
- {id: num_taps, label: Taps, dtype: int, default: '4', category: Advanced, hide: part}
- {id: path_loss_db, label: Path loss at 1 m (dB), dtype: real, default: '-30', category: Advanced, hide: part}
- {id: path_loss_exponent, label: Path loss exponent, dtype: real, default: '2.6', category: Advanced, hide: part}
- {id: file, label: 'Measured channel to replay (FILE or FILE:NAME)', dtype: file_open, default: '', category: Advanced, hide: part}
- {id: seed, label: Seed, dtype: int, default: '0', hide: part}
- id: model
  label: Channel model
  dtype: string
  default: equal
  options: [equal, exponential, tdl-a, tdl-b, tdl-c, tdl-d, tdl-e, cdl-a, cdl-b, cdl-c, cdl-d, cdl-e]
  option_labels: [Equal taps, Exponential, TDL-A, TDL-B, TDL-C, TDL-D, TDL-E, CDL-A, CDL-B, CDL-C, CDL-D, CDL-E]
  category: Model
  hide: part
- {id: delay_spread_s, label: RMS delay spread (s), dtype: real, default: 30e-9, category: Model, hide: part}
- {id: rice_db, label: 'Line of sight, K-factor (dB, or None)', dtype: raw, default: None, category: Model, hide: part}
- {id: angles_deg, label: 'Users'' angles (deg)', dtype: real_vector, default: '[]', category: Model, hide: part}
- {id: file_tones, label: Subcarriers of the measured channel, dtype: int_vector, default: '[]', category: Model, hide: part}
- {id: file_axes, label: Axes of the measured channel, dtype: raw, default: '()', category: Model, hide: part}
- {id: file_centred, label: Its subcarriers run from the lowest up, dtype: bool, default: 'False', category: Model, hide: part}

outputs:
- {label: chan, domain: stream, dtype: complex, vlen: '${ config.num_carriers * config.num_users * config.num_antennas }'}

asserts:
- ${ hold_frames >= 0 }
- ${ 1 <= num_taps <= config.num_carriers }

templates:
  imports: |-
    from gr_slpisac.blocks import FadingSource
    from gr_slpisac.sim import Fading
  make: |-
    FadingSource(
        ${config}, Fading(distances_m=${distances_m}, hold_frames=${hold_frames}, doppler_hz=${doppler_hz},
        num_taps=${num_taps}, path_loss_db=${path_loss_db}, path_loss_exponent=${path_loss_exponent},
        file=${file}, file_tones=${file_tones}, file_axes=tuple(${file_axes}), file_centred=${file_centred},
        model=${model}, delay_spread_s=${delay_spread_s},
        rice_db=${rice_db}, angles_deg=${angles_deg}), seed=${seed})

documentation: |-
  Fading with equal taps, an exponential profile or a model of 3GPP TR 38.901, or a measured channel from an .npz, .npy or .mat file, in which NaN marks tones that were not measured. Without distances, each draw places the users from 30 to 100 m. With 0 frames per draw, one draw lasts for ever.

  chan: (carriers, users, antennas) flattened, for each frame. Connect it to both the precoder and the Multi-User Channel.

file_format: 1
