id: slpisac_channel_sensing
label: Channel Sensing
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: config, label: Frame configuration, dtype: raw, default: frame, hide: part}
- {id: length, label: Estimates in a map, dtype: int, default: '64'}

inputs:
- {id: channel, domain: message}

outputs:
- {id: map, domain: message, optional: true}
- {id: spectrum, domain: message, optional: true}

asserts:
- ${ length >= 8 }

templates:
  imports: from gr_slpisac.blocks import ChannelSensing
  make: ChannelSensing(${config}, ${length})

documentation: |-
  What moves around a user, from its channel estimates. They are referred to the direct path, so the user's own clock drops out, and so do the jumps of an antenna's phase or gain. Each estimate counts at its own time. A warning says if bursts of them leave the Doppler shift in doubt.

  channel: from a User Receiver.
  map: for a Radar Display. Its range is a path's extra length over the direct one, and its velocity the rate at which that grows.
  spectrum: for a Spectrogram. Its columns are evenly spaced in time, and empty during a pause.

file_format: 1
