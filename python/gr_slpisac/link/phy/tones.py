"""Finding steady tones in a piece of a stream, and taking them out."""

import math
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.fourier import dft, fast_size, phasor

_MOST_TONES, _BANDS, _SEGMENTS = 4, 16, 6
# Over the mean of the spectrum around it. Noise passes this in one bin of 10^10.
_PROMINENCE = 24.0
_MAIN_LOBE_BINS = 3
# Symbols that repeat make lines too, but not for the whole of a frame.
_STEADY = 0.6


def without_tones(samples: Array) -> tuple[Array, list[float]]:
    """The samples less their steady tones, and each tone's frequency in cycles per sample."""
    count, found = len(samples), list[float]()
    place, window, line_fit = _weights(count)
    while len(found) < _MOST_TONES and (cycles := _most_prominent(samples * window)) is not None:
        for _ in range(2):
            mixed = samples * (unturned := phasor(-cycles, count, (1 - count) / 2))
            gain, slope = (line_fit @ mixed).tolist()
            cycles += (slope / gain).imag / (2 * np.pi)
        parts = mixed[: count // _SEGMENTS * _SEGMENTS].reshape(_SEGMENTS, -1).sum(axis=1) / (count // _SEGMENTS)
        if max(abs(part - gain) for part in parts.tolist()) > _STEADY * abs(gain):
            break
        samples = samples - (gain + slope * place) * unturned.conj()
        found.append(cycles)
    return samples, found


@lru_cache(maxsize=16)
def _weights(count: int) -> tuple[Array, Array, Array]:
    """Each sample's place from the middle, a window, and the (2, count) fit of a gain and its slope under it."""
    place = np.arange(count) - (count - 1) / 2
    window = np.cos(np.pi * place / count) ** 2
    line_fit = np.array([window * place**power / (window @ place ** (2 * power)) for power in (0, 1)])
    return place.astype(complex), window.astype(complex), line_fit.astype(complex)


def _most_prominent(windowed: Array) -> float | None:
    size = fast_size(len(windowed))
    power = squared_magnitude(dft(windowed, size))
    peak, reach = int(power.argmax()), max(size // _BANDS, 2 * _MAIN_LOBE_BINS)
    around = power.take(np.arange(peak - reach, peak + reach + 1), mode="wrap")
    # The higher side counts, or a band's edge would pass for a tone.
    side = reach - _MAIN_LOBE_BINS
    if not power[peak] > _PROMINENCE * max(around[:side].sum(), around[-side:].sum()) / side + 1e-300:
        return None
    before, at, after = (math.log(each + 1e-300) for each in around[reach - 1 : reach + 2].tolist())
    return (peak + 0.5 * (before - after) / min(before - 2 * at + after, -1e-9)) / size
