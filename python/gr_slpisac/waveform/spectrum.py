"""What a spectrum analyser and an amplifier see of a stream."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.fourier import PEAK_INTERPOLATION, dft, fast_size

# Samples of silence between a burst's end and its start, which the FFT joins. A sinc has fallen by 52 dB there.
_SILENCE_SAMPLES = 128


def guard_share(streams: Array, active: Array) -> float:
    """The share of the power in the guard bands, with the edges between OFDM symbols counted.

    Args:
        streams: (..., samples), each row a burst with silence around it.
        active: (carriers,), the subcarriers in use, in FFT order. The guards begin half a subcarrier beyond them.
    """
    used = fft.fftfreq(len(active))[active]
    size = fft.next_fast_len(2 * streams.shape[-1])
    power = squared_magnitude(fft.fft(streams.reshape(-1, streams.shape[-1]), size)).sum(axis=0)
    width = np.ptp(used) + 1 / len(active)
    is_guard = (fft.fftfreq(size) - used.min() + 0.5 / len(active)) % 1 > width
    return float(power[is_guard].sum() / max(power.sum(), 1e-300))


def stream_peak(streams: Array) -> float:
    """The highest power of any stream after 8-fold interpolation, with the edges between OFDM symbols counted.

    Args:
        streams: (..., samples), each row a burst with silence around it.
    """
    rows = np.ascontiguousarray(streams.reshape(-1, streams.shape[-1]), np.complex64)
    size = fast_size(rows.shape[1] + _SILENCE_SAMPLES)
    spectrum = dft(rows, size, scale=1 / size)
    # One fraction of a sample at a time, so that no transform is spent on the zeros of an oversampled spectrum.
    step = np.exp(2j * np.pi * fft.fftfreq(size) / PEAK_INTERPOLATION).astype(np.complex64)
    peak = np.abs(rows).max()
    for _ in range(PEAK_INTERPOLATION - 1):
        spectrum *= step
        peak = max(peak, np.abs(dft(spectrum, inverse=True)).max())
    return float(peak) ** 2
