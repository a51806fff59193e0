"""A stretch of a capture that may begin between two samples, or reach beyond its ends."""

from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp, filter_burst

# Without guard bands, the tails of an interpolation fall so slowly that samples this far away still count.
_TAIL_SAMPLES = 2048


def window_of(stream: Array, first: float, length: int, response: Callable[[int], Array] | None = None) -> Array:
    """(channels, length) samples, interpolated if need be, and zero beyond the stream's ends.

    Args:
        stream: (channels, samples).
        first: The index in it of the window's first sample.
        length: In samples.
        response: The receive chains', to be divided out. For an FFT's size it gives (size, channels), in FFT order.
    """
    whole = round(first)
    if whole == first and response is None:
        return _cut(stream, whole, length)

    def correction(size: int) -> Array:
        ramp = delay_ramp(size, DELAY_MARGIN + whole - first)
        return ramp / response(size).T if response else ramp

    wider = _cut(stream, whole - _TAIL_SAMPLES, length + 2 * _TAIL_SAMPLES)
    return filter_burst(wider, correction)[:, DELAY_MARGIN + _TAIL_SAMPLES :][:, :length]


def _cut(stream: Array, first: int, length: int) -> Array:
    window = np.zeros((len(stream), length), complex)
    before = min(max(-first, 0), length)
    inside = stream[:, first + before : max(first + length, 0)]
    window[:, before : before + inside.shape[1]] = inside
    return window
