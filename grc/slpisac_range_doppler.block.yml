id: slpisac_range_doppler
label: Range-Doppler
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- id: filter
  label: Filter
  dtype: enum
  default: '''matched'''
  options:
  - '''matched'''
  - '''reciprocal'''
  option_labels:
  - Matched
  - Reciprocal
- id: window
  label: Window
  dtype: enum
  default: '''none'''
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
- {id: cancel_dopplers, label: 'Doppler shifts to cancel (0: off)', dtype: int, default: '0', hide: '${ "none" if cancel_dopplers else "part" }'}
- {id: look_angle_deg, label: Look angle without a tag (deg), dtype: real, default: '10.0', category: Advanced, hide: part}

inputs:
- {label: ref, domain: stream, dtype: complex}
- {label: echo, domain: stream, dtype: complex, multiplicity: '${ config.num_rx_antennas }'}
- {label: tx, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }', hide: '${ not cancel_dopplers }'}

outputs:
- {label: power, domain: stream, dtype: float, vlen: '${ config.num_symbols * config.num_carriers }'}
- {id: map, domain: message, optional: true}

asserts:
- ${ cancel_dopplers >= 0 }
- ${ cancel_dopplers * config.num_antennas < config.num_symbols }

templates:
  imports: from gr_slpisac.blocks import RangeDoppler
  make: |-
    RangeDoppler(
        ${config}, filter=${filter}, window=${window}, look_angle_deg=${look_angle_deg},
        cancel_dopplers=${cancel_dopplers})
  callbacks:
  - set_filter(${filter})
  - set_window(${window})
  - set_look_angle_deg(${look_angle_deg})

documentation: |-
  The 2-D DFT receiver. Its receive beam follows the precoder's look angle.

  Doppler shifts to cancel: strong echoes are fitted by least squares and removed, sidelobes and all, at zero Doppler and at the strongest movers' shifts, up to this many in all. What is cancelled at a shift then shows in that shift's row alone. Each shift takes as many of a frame's symbols as there are transmit antennas, and some must be left.

  ref: the precoder's reference for one look.
  echo: each receive antenna's stream.
  tx: each transmit antenna's stream, for cancellation alone.
  power: (symbols, carriers) flattened, for each frame. Range is the column times range_bin_m. Velocity is (row - symbols // 2) times velocity_bin_mps.
  map: the same with its axes and its clean zone, at most 25 times a second, for the Radar Display.

file_format: 1
