id: slpisac_radar_display
label: Radar Display
category: '[SLP ISAC]'
flags:
- python
- need_qt_gui

parameters:
- {id: title, label: Title, dtype: string, default: ''}
- {id: dynamic_range_db, label: Dynamic range (dB), dtype: real, default: '60'}
- {id: max_range_m, label: 'Largest range (m; 0: all)', dtype: real, default: '0', hide: part}
- {id: gui_hint, label: GUI Hint, dtype: gui_hint, default: '', hide: part}

inputs:
- {id: map, domain: message, optional: true}
- {id: detections, domain: message, optional: true}
- {id: tracks, domain: message, optional: true}
- {id: report, domain: message, optional: true}
- {id: status, domain: message, optional: true}

asserts:
- ${ dynamic_range_db > 0 }

templates:
  imports: from gr_slpisac.blocks import RadarDisplay
  make: |-
    RadarDisplay(${title}, ${dynamic_range_db}, ${max_range_m})
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  The range-Doppler map in dB with detections and tracks on top, and a status panel. It drops pictures rather than slow the flowgraph.

  map, detections, tracks: from the radar blocks.
  report: from a precoder.
  status: any dictionary, such as a Radio Monitor's.

file_format: 1
