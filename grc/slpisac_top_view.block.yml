id: slpisac_top_view
label: Top View
category: '[SLP ISAC]'
flags:
- python
- need_qt_gui

parameters:
- {id: title, label: Title, dtype: string, default: ''}
- {id: dynamic_range_db, label: Dynamic range (dB), dtype: real, default: '40'}
- {id: max_range_m, label: 'Largest range (m; 0: the prefix)', dtype: real, default: '0'}
- {id: gui_hint, label: GUI Hint, dtype: gui_hint, default: '', hide: part}

inputs:
- {id: top_view, domain: message, optional: true}
- {id: detections, domain: message, optional: true}
- {id: tracks, domain: message, optional: true}
- {id: report, domain: message, optional: true}

asserts:
- ${ dynamic_range_db > 0 }

templates:
  imports: from gr_slpisac.blocks import TopViewDisplay
  make: |-
    TopViewDisplay(${title}, ${dynamic_range_db}, ${max_range_m})
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  The room from above, with the array at the origin: echoes in dB, detections as rings, and tracks with their trails.

  top_view, detections: from a Target Estimator.
  tracks: from a Target Tracker.
  report: from a precoder, whose looks are drawn as rays.

file_format: 1
