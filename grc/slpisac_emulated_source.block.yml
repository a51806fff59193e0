id: slpisac_emulated_source
label: Emulated USRP Source
category: '[SLP ISAC]'
flags:
- python
- throttle

parameters:
- {id: device, label: Emulated radio, dtype: raw, default: emulated}
- {id: users, label: Users on spare channels, dtype: int, default: '0', hide: part}

inputs:
- {id: command, domain: message, optional: true}

outputs:
- {label: out, domain: stream, dtype: complex, multiplicity: '${ device.num_rx_antennas + users }'}
- {id: async_msgs, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import EmulatedRadio
  make: ${device}.source

documentation: |-
  Stands in for the UHD source. It gives the room's echoes, with an rx_time that lies between samples, anew after each overflow.

  Users on spare channels: as many as the Radio Settings has Users' channels. Their outputs follow the radar's.

file_format: 1
