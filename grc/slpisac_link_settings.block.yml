id: slpisac_link_settings
label: Link Settings
category: '[SLP ISAC]'
flags:
- show_id
- python

parameters:
- {id: endpoint, label: Feedback endpoint, dtype: string, default: 'tcp://127.0.0.1:52460'}
- {id: fec, label: Error correction, dtype: bool, default: 'False'}
- {id: automatic_snr, label: Automatic SNR target, dtype: bool, default: 'False'}
- {id: test_packet_bytes, label: 'Test packets when idle (bytes; 0: none)', dtype: int, default: '0', category: Advanced, hide: part}
- {id: keys, label: Folder of CURVE keys, dtype: string, default: '', category: Advanced, hide: part}
- {id: stale_frames, label: Drop a silent user after (frames), dtype: int, default: '100', category: Advanced, hide: part}
- {id: queue_packets, label: Queue for each user (packets), dtype: int, default: '256', category: Advanced, hide: part}
- {id: adapt_rate, label: Adapt the rate, dtype: bool, default: 'False'}
- {id: retransmit, label: Retransmit, dtype: bool, default: 'False'}
- {id: frames_per_plan, label: Most frames planned together, dtype: int, default: '1', category: Advanced, hide: part}
- {id: in_order, label: Deliver in order, dtype: bool, default: 'False', hide: part}
- {id: bler_target, label: 'Share of blocks that may fail (0: the usual)', dtype: real, default: '0', category: Advanced, hide: part}
- {id: precode_late, label: Precode each frame late, dtype: bool, default: 'False', hide: part}

value: ${ LinkSettings(endpoint=endpoint, fec=fec, automatic_snr=automatic_snr, keys=keys, stale_frames=stale_frames, queue_packets=queue_packets, test_packet_bytes=test_packet_bytes, adapt_rate=adapt_rate, retransmit=retransmit, frames_per_plan=frames_per_plan, in_order=in_order, bler_target=bler_target, precode_late=precode_late) }

templates:
  imports: from gr_slpisac.link import LinkSettings
  var_make: |-
    self.${id} = ${id} = LinkSettings(
        endpoint=${endpoint}, fec=${fec}, automatic_snr=${automatic_snr}, keys=${keys},
        stale_frames=${stale_frames}, queue_packets=${queue_packets}, test_packet_bytes=${test_packet_bytes},
        adapt_rate=${adapt_rate}, retransmit=${retransmit}, frames_per_plan=${frames_per_plan},
        in_order=${in_order}, bler_target=${bler_target}, precode_late=${precode_late})

documentation: |-
  What both ends of a link must agree on. Give this block's ID to the Link Transmitter and to each User Receiver.

  The base station listens on the endpoint for channel reports, and users connect to it. Beyond this machine, use keys from `slpisac keys`.

  Adapting, retransmitting, planning frames together and precoding late need link version 2 in the Frame Configuration. More frames in a plan take less processor time each; fewer are taken while users move.

  Precoding late makes each frame from the newest reports, just before its slot, so that users may walk. Connect the Burst Scheduler's slots port to the Link Transmitter's.

  Deliver in order: at a User Receiver's data port, later packets wait for one that is being retransmitted.

  The share of blocks that may fail is what rate adaptation aims for, up to 0.5. The usual is 0.03 with retransmission, and 0.008 without.

file_format: 1
