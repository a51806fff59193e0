id: slpisac_emulated_source
label: Emulated USRP Source
category: '[SLP ISAC]'
flags:
- python
- throttle

parameters:
- {id: device, label: Emulated radio, dtype: raw, default: emulated}

inputs:
- {id: command, domain: message, optional: true}

outputs:
- {label: out, domain: stream, dtype: complex, multiplicity: '${ device.num_rx_antennas }'}
- {id: async_msgs, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import EmulatedRadio
  make: ${device}.source

documentation: |-
  Stands in for the UHD source. It gives the room's echoes, with an rx_time that lies between samples, anew after each overflow.

file_format: 1
