id: slpisac_emulated_sink
label: Emulated USRP Sink
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: device, label: Emulated radio, dtype: raw, default: emulated}

inputs:
- {label: in, domain: stream, dtype: complex, multiplicity: '${ device.num_antennas }'}

outputs:
- {id: async_msgs, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import EmulatedRadio
  make: ${device}.sink

documentation: |-
  Stands in for the UHD sink, as strictly: it takes tagged, timed bursts, and drops and reports each late packet.

file_format: 1
