id: slpisac_burst_scheduler
label: Burst Scheduler
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: radio, label: Radio settings, dtype: raw, default: radio, hide: part}
- {id: usrp, label: ID of the USRP sink, dtype: string, default: usrp_sink}

inputs:
- {label: ant, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}

outputs:
- {label: burst, domain: stream, dtype: complex, multiplicity: '${ config.num_antennas }'}
- {id: slots, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import BurstScheduler
  make: 'BurstScheduler(${config}, ${radio}, lambda: getattr(self, ${usrp}))'

documentation: |-
  Sends frames as whole, padded bursts with tx_time, on a regular schedule. A frame that is not ready skips its slot. Bursts that would touch leave out their first three samples, or the device would find them late.

  ant: each antenna's frames.
  burst: to the USRP sink, whose TSB tag name must be burst_length, and to the Echo Aligner.
  slots: the slots that were skipped, for the Link Transmitter.

file_format: 1
