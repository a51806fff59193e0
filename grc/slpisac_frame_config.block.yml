id: slpisac_frame_config
label: Frame Configuration
category: '[SLP ISAC]'
flags: [show_id, python]

parameters:
- {id: num_antennas, label: Transmit antennas, dtype: int, default: '6'}
- {id: num_users, label: Users, dtype: int, default: '4'}
- {id: num_rx_antennas, label: Radar receive antennas, dtype: int, default: '6'}
- {id: num_carriers, label: Subcarriers, dtype: int, default: '32'}
- {id: num_symbols, label: OFDM symbols per frame, dtype: int, default: '16'}
- {id: cp_length, label: Cyclic prefix (samples), dtype: int, default: '8'}
- id: psk_order
  label: PSK order
  dtype: raw
  default: '4'
  options: ['2', '4', '8', '16']
  option_labels: [BPSK, QPSK, 8-PSK, 16-PSK]
- id: qam_order
  label: QAM order
  dtype: raw
  default: '0'
  options: ['0', '16', '64', '256']
  option_labels: [None (PSK), 16-QAM, 64-QAM, 256-QAM]
  hide: ${ 'none' if qam_order else 'part' }
- {id: sample_rate_hz, label: Sample rate (Hz), dtype: real, default: 120e6}
- {id: carrier_hz, label: Carrier (Hz), dtype: real, default: 24e9}
- id: layout
  label: Layout
  dtype: string
  default: bare
  options: [bare, link]
  option_labels: [Bare (the paper's), Link (preamble and sounding)]
- {id: guard_carriers, label: 'Guard subcarriers (lower, upper)', dtype: int_vector, default: '(0, 0)', category: Advanced, hide: part}
- {id: dc_null, label: Leave DC empty, dtype: bool, default: 'False', category: Advanced, hide: part}
- {id: spacing_wavelengths, label: Antenna spacing (wavelengths), dtype: real, default: '0.5', category: Advanced, hide: part}
- {id: antenna_positions_wavelengths, label: Transmit positions (wavelengths), dtype: raw, default: '()', category: Advanced, hide: part}
- {id: rx_antenna_positions_wavelengths, label: Receive positions (wavelengths), dtype: raw, default: '()', category: Advanced, hide: part}
- {id: steering_file, label: Measured steering vectors, dtype: file_open, default: '', category: Advanced, hide: part}
- {id: tx_power_w, label: Power per OFDM symbol (W), dtype: real, default: '10.0', category: Advanced, hide: part}
- {id: dac_amplitude, label: DAC amplitude, dtype: real, default: '0.5', category: Advanced, hide: part}
- {id: edge_samples, label: Soft symbol edges (samples), dtype: int, default: '0', category: Advanced, hide: part}
- id: link_version
  label: Link version
  dtype: int
  default: '1'
  options: ['1', '2']
  option_labels: [1 (fixed modulation), '2 (adaptive)']
  hide: ${ 'none' if 'link' in layout else 'all' }

value: ${ FrameConfig(num_antennas=num_antennas, num_users=num_users, num_rx_antennas=num_rx_antennas, num_carriers=num_carriers, num_symbols=num_symbols, cp_length=cp_length, psk_order=psk_order, sample_rate_hz=sample_rate_hz, carrier_hz=carrier_hz, guard_carriers=guard_carriers, dc_null=dc_null, spacing_wavelengths=spacing_wavelengths, tx_power_w=tx_power_w, dac_amplitude=dac_amplitude, layout=layout, qam_order=qam_order, antenna_positions_wavelengths=antenna_positions_wavelengths, rx_antenna_positions_wavelengths=rx_antenna_positions_wavelengths, steering_file=steering_file, edge_samples=edge_samples, link_version=link_version) }

asserts:
- ${ 0 <= cp_length <= num_carriers }
- ${ 0 < dac_amplitude <= 1 }

templates:
  imports: from gr_slpisac.waveform import FrameConfig
  var_make: |-
    self.${id} = ${id} = FrameConfig(
        num_antennas=${num_antennas}, num_users=${num_users}, num_rx_antennas=${num_rx_antennas},
        num_carriers=${num_carriers}, num_symbols=${num_symbols}, cp_length=${cp_length},
        psk_order=${psk_order}, sample_rate_hz=${sample_rate_hz}, carrier_hz=${carrier_hz},
        guard_carriers=${guard_carriers}, dc_null=${dc_null}, spacing_wavelengths=${spacing_wavelengths},
        tx_power_w=${tx_power_w}, dac_amplitude=${dac_amplitude}, layout=${layout}, qam_order=${qam_order},
        antenna_positions_wavelengths=${antenna_positions_wavelengths},
        rx_antenna_positions_wavelengths=${rx_antenna_positions_wavelengths}, steering_file=${steering_file},
        edge_samples=${edge_samples}, link_version=${link_version})

documentation: |-
  Describes the frame once. Give this block's ID to every other SLP ISAC block, so that transmitter and receivers cannot disagree. The defaults are the paper's.

  Other blocks can use its attributes, for example frame.frame_length, frame.symbols_per_frame, frame.range_bin_m and frame.velocity_bin_mps.

  PSK order, QAM order: one for all users, or a list such as [16, 0, 64] with each user's own. A QAM order of 0 means PSK.
  Positions, measured steering vectors: each replaces the even spacing, for every block.
  Link version: with 2, the base station predicts each channel, signals each user's modulation, and learns what arrives.
  Soft symbol edges: so much of each prefix fades in, which lowers the spectrum's skirts.
  DAC amplitude: the modulus of every sample on the antenna streams, or the rms of peak-limited frames; 1 is full scale, so 0.5 leaves 6 dB for peaks.
  Power per OFDM symbol: what the simulated channels take that amplitude to radiate.

file_format: 1
