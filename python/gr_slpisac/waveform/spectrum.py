"""What a spectrum analyser sees of a stream."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude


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
