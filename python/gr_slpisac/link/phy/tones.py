"""Finding steady tones in a piece of a stream, and taking them out."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.fourier import dft, fast_size, phasor

# Each costs another FFT of every frame.
_MOST_TONES = 4
# A peak is compared with the spectrum over this share of the band to each side of it.
_NEIGHBOURHOOD_DIVISOR = 16
# Over the mean of the spectrum around it. Noise passes this in one bin of 10^10.
_PROMINENCE = 24.0
# The Hann window's main lobe reaches two bins to each side, and a tone may lie between bins.
_MAIN_LOBE_BINS = 3
# The first fit corrects the frequency, and the second finds the gain at the corrected one.
_FITS = 2
# Symbols that repeat make lines too, but not for the whole of a frame. So a tone's gain is measured in so many parts,
_STEADINESS_PARTS = 6
# and none may differ from the whole by more than this share. A line that is absent from a part differs by 1.
_LARGEST_DEVIATION = 0.6


class _Weights(NamedTuple):
    """Each sample's place from the middle; a Hann window; and the (2, samples) fit of a gain and its slope under it."""

    places: Array
    window: Array
    line_fit: Array


def without_tones(samples: Array) -> tuple[Array, list[float]]:
    """The (samples,) less their steady tones, and each tone's frequency in cycles per sample."""
    count = len(samples)
    weights = _weights(count)
    frequencies: list[float] = []
    while len(frequencies) < _MOST_TONES:
        cycles = _most_prominent(samples * weights.window)
        if cycles is None:
            break
        for _ in range(_FITS):
            oscillator = phasor(-cycles, count, (1 - count) / 2)
            at_baseband = samples * oscillator
            gain, slope = (weights.line_fit @ at_baseband).tolist()
            # What is left of the frequency shows as a slope at right angles to the gain.
            cycles += (slope / gain).imag / (2 * np.pi)
        if not _is_steady(at_baseband, gain):
            break
        samples = samples - (gain + slope * weights.places) * oscillator.conj()
        frequencies.append(cycles)
    return samples, frequencies


def _is_steady(at_baseband: Array, gain: complex) -> bool:
    length = len(at_baseband) // _STEADINESS_PARTS
    parts = at_baseband[: length * _STEADINESS_PARTS].reshape(_STEADINESS_PARTS, length)
    gains = parts.sum(axis=1) / length
    return max(abs(own - gain) for own in gains.tolist()) <= _LARGEST_DEVIATION * abs(gain)


@lru_cache(maxsize=16)
def _weights(count: int) -> _Weights:
    places = np.arange(count) - (count - 1) / 2
    window = np.cos(np.pi * places / count) ** 2
    # The window is symmetric, so the gain and the slope are fitted apart.
    line_fit = np.array([window * places**power / (window @ places ** (2 * power)) for power in (0, 1)])
    # Complex already, so that no product has to convert them.
    return _Weights(places.astype(complex), window.astype(complex), line_fit.astype(complex))


def _most_prominent(windowed: Array) -> float | None:
    """The frequency of the spectrum's peak, in cycles per sample; None unless it stands out."""
    size = fast_size(len(windowed))
    power = squared_magnitude(dft(windowed, size))
    peak = int(power.argmax())
    reach = max(size // _NEIGHBOURHOOD_DIVISOR, 2 * _MAIN_LOBE_BINS)
    around = power.take(np.arange(peak - reach, peak + reach + 1), mode="wrap")
    side_bins = reach - _MAIN_LOBE_BINS
    # The higher side counts, or a band's edge would pass for a tone.
    higher_side = max(around[:side_bins].sum(), around[-side_bins:].sum())
    if not power[peak] > _PROMINENCE * higher_side / side_bins + 1e-300:
        return None
    # The vertex of a parabola through three log powers.
    before, at, after = (math.log(each + 1e-300) for each in around[reach - 1 : reach + 2].tolist())
    curvature = min(before - 2 * at + after, -1e-9)
    return (peak + 0.5 * (before - after) / curvature) / size
