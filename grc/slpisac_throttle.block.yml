id: slpisac_throttle
label: Sample Throttle
category: '[SLP ISAC]'
flags:
- throttle
- python

parameters:
- {id: samples_per_second, label: Sample rate (Hz), dtype: real, default: frame.sample_rate_hz}

inputs:
- {domain: stream, dtype: complex}

outputs:
- {domain: stream, dtype: complex}

templates:
  imports: from gnuradio import blocks
  make: blocks.throttle(gr.sizeof_gr_complex, ${samples_per_second}, True)
  callbacks:
  - set_sample_rate(${samples_per_second})

documentation: |-
  GNU Radio's own throttle, which holds a simulation to its sample rate. Of GRC's two dialogs for it, later 3.10 releases warn of one, and earlier ones lack the other.

file_format: 1
