"""Range-Doppler maps and spectrograms, and detection on them."""
