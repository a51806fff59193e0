id: slpisac_user_receiver
label: User Receiver
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: link, label: Link settings, dtype: raw, default: link, hide: part}
- {id: user, label: User (from 0), dtype: int, default: '0'}
- {id: record, label: Save the channel as (.npz or .mat), dtype: file_save, default: '', hide: part}
- {id: sends_feedback, label: Send feedback, dtype: bool, default: 'True', hide: part}

inputs:
- {label: in, domain: stream, dtype: complex}
- {id: uplink, domain: message, optional: true}

outputs:
- {id: packets, domain: message, optional: true}
- {id: report, domain: message, optional: true}
- {id: symbols, domain: message, optional: true}
- {id: channel, domain: message, optional: true}
- {id: data, domain: message, optional: true}

asserts:
- ${ config.layout == 'link' }
- ${ 0 <= user < config.num_users }

templates:
  imports: from gr_slpisac.blocks import UserReceiver
  make: UserReceiver(${config}, ${user}, ${link}, record=${record}, sends_feedback=${sends_feedback})

documentation: |-
  Finds link frames in a continuous stream, corrects frequency and timing, reports the channel to the base station, and demodulates.

  uplink: PDUs to send back to the base station over the feedback network, in link version 2.

  packets: every PDU whose CRC holds, as it arrives. Test packets are among them, for a Packet Checker.
  report: SNR, EVM, frequency offset, counts, and in link version 2 the scheme and the delivery, for each frame.
  symbols: PDUs for a constellation sink.
  channel: each frame's estimate, for Channel Sensing.
  data: the PDUs for an application: no test packets, and in order if the Link Settings say so.

  It warns if the ADC clips, or if the spectrum is inverted.

  The channel estimates are saved as it runs and when it stops, in the form that the fading blocks replay. Send no feedback when the input is a recording.

file_format: 1
