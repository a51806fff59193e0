id: slpisac_radio_consent
label: Radio Consent
category: '[SLP ISAC]'
flags:
- show_id
- python

parameters:
- {id: device, label: Device arguments, dtype: string, default: ''}
- {id: frequency_hz, label: Frequency (Hz), dtype: real, default: '0'}

value: ${ None }

templates:
  imports: from gr_slpisac.radio.usrp import check_consent
  var_make: self.${id} = ${id} = check_consent(${device}, ${frequency_hz})

documentation: |-
  Stops the flowgraph before any USRP is opened, unless a device and a frequency are given. With empty device arguments, UHD would take any radio that it finds.

file_format: 1
