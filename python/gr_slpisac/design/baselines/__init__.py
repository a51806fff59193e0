"""The waveforms that ALM-RCG is compared with. They run on NumPy."""
