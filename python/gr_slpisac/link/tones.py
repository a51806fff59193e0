"""Finding steady tones in a piece of a stream, and taking them out."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude

_MOST_TONES, _BANDS, _SEGMENTS = 4, 16, 6
# Over the mean of the spectrum around it. Noise passes this in one bin of 10^10.
_PROMINENCE = 24.0
_MAIN_LOBE_BINS = 3
# Symbols that repeat make lines too, but not for the whole of a frame.
_STEADY = 0.6


def without_tones(samples: Array) -> tuple[Array, list[float]]:
    """The samples less their steady tones, and each tone's frequency in cycles per sample."""
    count, found = len(samples), list[float]()
    place = np.arange(count) - (count - 1) / 2
    window = np.cos(np.pi * place / count) ** 2
    while len(found) < _MOST_TONES and (cycles := _most_prominent(samples * window)) is not None:
        for _ in range(2):
            carrier = np.exp(2j * np.pi * cycles * place)
            mixed = samples * carrier.conj()
            gain, slope = (mixed @ (window * place**power) / (window @ place ** (2 * power)) for power in (0, 1))
            cycles += (slope / gain).imag / (2 * np.pi)
        parts = mixed[: count // _SEGMENTS * _SEGMENTS].reshape(_SEGMENTS, -1).mean(axis=1)
        if np.abs(parts - gain).max() > _STEADY * abs(gain):
            break
        samples = samples - (gain + slope * place) * carrier
        found.append(cycles)
    return samples, found


def _most_prominent(windowed: Array) -> float | None:
    size = _BANDS * fft.next_fast_len(-(-len(windowed) // _BANDS))
    power = squared_magnitude(fft.fft(windowed, size))
    peak, reach = int(power.argmax()), max(size // _BANDS, 2 * _MAIN_LOBE_BINS)
    around = power.take(np.arange(peak - reach, peak + reach + 1), mode="wrap")
    # The higher side counts, or a band's edge would pass for a tone.
    level = max(around[: reach - _MAIN_LOBE_BINS].mean(), around[reach + _MAIN_LOBE_BINS + 1 :].mean())
    if not power[peak] > _PROMINENCE * level + 1e-300:
        return None
    before, at, after = np.log(around[reach - 1 : reach + 2] + 1e-300)
    return float(peak + 0.5 * (before - after) / min(before - 2 * at + after, -1e-9)) / size
