id: slpisac_radio_monitor
label: Radio Monitor
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: watched, label: IDs of scheduler and aligner, dtype: raw, default: '[''scheduler'', ''aligner'']', hide: part}

inputs:
- {id: async_msgs, domain: message, optional: true}

outputs:
- {id: status, domain: message, optional: true}

templates:
  imports: from gr_slpisac.radio import RadioMonitor
  make: 'RadioMonitor(lambda: [getattr(self, name) for name in ${watched}])'

documentation: |-
  Counts late bursts, underflows and overflows. UHD reports each late packet of each channel; the scheduler is needed to count each burst once.

  async_msgs: from the USRP sink. The source need not be connected, and before GNU Radio 3.10.5.1 cannot be.
  status: those counts, with the state of the calibration, skipped slots, discarded frames and clipping, twice a second.

file_format: 1
