id: slpisac_radio_settings
label: Radio Settings
category: '[SLP ISAC]'
flags:
- show_id
- python

parameters:
- id: mode
  label: Mode
  dtype: string
  default: burst
  options:
  - burst
  - continuous
  option_labels:
  - Timed bursts
  - Continuous
- {id: burst_period_s, label: Burst period (s), dtype: real, default: 5e-3}
- id: clock_source
  label: Clock source
  dtype: string
  default: internal
  options:
  - internal
  - external
  - gpsdo
  option_labels:
  - Internal
  - External
  - GPSDO
  hide: part
- id: time_source
  label: Time source
  dtype: string
  default: internal
  options:
  - internal
  - external
  - gpsdo
  option_labels:
  - Internal
  - External
  - GPSDO
  hide: part
- {id: tx_gain_db, label: Transmit gain (dB), dtype: real, default: '0'}
- {id: rx_gain_db, label: Receive gain (dB), dtype: real, default: '0'}
- {id: subdev, label: Subdevices, dtype: string, default: '', category: Channels, hide: part}
- {id: tx_channels, label: 'Transmit channels (empty: 0, 1, ...)', dtype: int_vector, default: '[]', category: Channels, hide: part}
- {id: rx_channels, label: Receive channels, dtype: int_vector, default: '[]', category: Channels, hide: part}
- {id: tx_antenna, label: Transmit port, dtype: string, default: TX/RX, category: Channels, hide: part}
- {id: rx_antenna, label: Receive port, dtype: string, default: RX2, category: Channels, hide: part}
- {id: lead_s, label: Lead time (s), dtype: real, default: '0.05', category: Advanced, hide: part}
- {id: pad_samples, label: Padding (samples), dtype: int, default: '256', category: Advanced, hide: part}
- {id: user_channels, label: "Users' channels on this radio (empty: their own radios)", dtype: int_vector, default: '[]', category: User, hide: part}
- {id: user_subdev, label: Subdevice, dtype: string, default: '', category: User, hide: part}
- {id: user_antenna, label: Port, dtype: string, default: RX2, category: User, hide: part}
- {id: user_gain_db, label: Gain (dB), dtype: real, default: '0', category: User, hide: part}
- {id: emulated_loop_delay_samples, label: Loop delay (samples), dtype: real, default: '165.4', category: Emulated, hide: part}
- {id: emulated_boards, label: Boards, dtype: int, default: '1', category: Emulated, hide: part}
- {id: emulated_air, label: Where users listen, dtype: string, default: 'tcp://127.0.0.1:52461', category: Emulated, hide: part}
- id: model
  label: Model
  dtype: string
  default: ''
  options: ['', b210, n310, x310, x410]
  option_labels: [Any, B210, N310, X310 with UBX, X410]
- {id: adapt_lead, label: Shorten the lead by itself, dtype: bool, default: 'False', category: Advanced, hide: part}
- {id: emulated_real_time, label: Run in real time, dtype: bool, default: 'False', category: Emulated, hide: part}
- {id: emulated_real_users, label: Number of real users, dtype: int, default: '0', category: Emulated, hide: part}

value: ${ RadioSettings(mode=mode, burst_period_s=burst_period_s, clock_source=clock_source, time_source=time_source, tx_gain_db=tx_gain_db, rx_gain_db=rx_gain_db, subdev=subdev, tx_channels=tx_channels, rx_channels=rx_channels, tx_antenna=tx_antenna, rx_antenna=rx_antenna, lead_s=lead_s, pad_samples=pad_samples, user_subdev=user_subdev, user_antenna=user_antenna, user_gain_db=user_gain_db, emulated_loop_delay_samples=emulated_loop_delay_samples,
  emulated_boards=emulated_boards, emulated_air=emulated_air, model=model, adapt_lead=adapt_lead, emulated_real_time=emulated_real_time, user_channels=user_channels, emulated_real_users=emulated_real_users) }

templates:
  imports: from gr_slpisac.scenario import RadioSettings
  var_make: |-
    self.${id} = ${id} = RadioSettings(
        mode=${mode}, burst_period_s=${burst_period_s}, clock_source=${clock_source},
        time_source=${time_source}, tx_gain_db=${tx_gain_db}, rx_gain_db=${rx_gain_db}, subdev=${subdev},
        tx_channels=${tx_channels}, rx_channels=${rx_channels}, tx_antenna=${tx_antenna},
        rx_antenna=${rx_antenna}, lead_s=${lead_s}, pad_samples=${pad_samples}, user_subdev=${user_subdev},
        user_antenna=${user_antenna}, user_gain_db=${user_gain_db},
        emulated_loop_delay_samples=${emulated_loop_delay_samples}, emulated_boards=${emulated_boards},
        emulated_air=${emulated_air}, model=${model}, adapt_lead=${adapt_lead},
        emulated_real_time=${emulated_real_time}, user_channels=${user_channels},
        emulated_real_users=${emulated_real_users})

documentation: |-
  The radio's settings and its schedule. A snippet applies them: bring_up(sink, source, frame, radio) for a base station, and bring_up_user(source, frame, radio) for a user.

  Users' channels: a spare receive channel for each user. Give the USRP source these channels after the radar's, and connect a User Receiver to each.

  Model: the emulated radio then has that USRP's antennas, gains, rates and frequencies. A generated USRP flowgraph also takes its transport setting from it.

  In real time the emulated radio runs on the wall clock, with prepared echoes. The first so many users are real: each listens in a flowgraph of its own, and decodes. The others are stand-ins, who only report.

file_format: 1
