id: slpisac_detection_writer
label: Detection Writer
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: path, label: File (.csv or .jsonl), dtype: file_save, default: detections.csv}

inputs:
- {id: detections, domain: message, optional: true}

asserts:
- ${ path.lower().endswith(('.csv', '.jsonl')) }

templates:
  imports: from gr_slpisac.blocks import DetectionWriter
  make: DetectionWriter(${path})

documentation: |-
  Writes each detection as a line, with its time. Each run begins the file anew.

file_format: 1
