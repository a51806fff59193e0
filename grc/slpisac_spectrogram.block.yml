id: slpisac_spectrogram
label: Spectrogram
category: '[SLP ISAC]'
flags:
- python
- need_qt_gui

parameters:
- {id: title, label: Title, dtype: string, default: ''}
- {id: dynamic_range_db, label: Dynamic range (dB), dtype: real, default: '40'}
- {id: gui_hint, label: GUI Hint, dtype: gui_hint, default: '', hide: part}

inputs:
- {id: spectrum, domain: message, optional: true}

asserts:
- ${ dynamic_range_db > 0 }

templates:
  imports: from gr_slpisac.blocks import SpectrogramDisplay
  make: |-
    SpectrogramDisplay(${title}, ${dynamic_range_db})
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  Velocity against time, in dB, for the last 200 columns. A walker shows as its torso's line, with its limbs swinging about it.

  spectrum: from a Micro-Doppler or a Channel Sensing block.

file_format: 1
