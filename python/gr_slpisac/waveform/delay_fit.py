"""Fitting a delay to a spectrum."""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude

# A slip of more than this outlasts most prefixes, and then no phase ramp mends it.
_LARGEST_SLIP_SAMPLES = 32
# From the nearest of these, Newton's method converges.
_STEP_SAMPLES = 0.25
_NEWTON_STEPS = 3


class DelayFit(NamedTuple):
    """Each row's delay in samples, and its complex sum once that delay is taken out."""

    delays_samples: Array
    sums: Array


def ramps(tones_rad: Array, delays_samples: Array) -> Array:
    """(..., carriers): what these delays do to subcarriers that turn by `tones_rad` in a sample."""
    return np.exp(-1j * np.multiply.outer(delays_samples, tones_rad))


def fit_delays(tones_rad: Array, products: Array) -> DelayFit:
    """The delay that makes each row of (rows, carriers) products add up best."""
    spacing_rad = np.median(np.diff(np.sort(tones_rad)))
    reach_samples = min(_LARGEST_SLIP_SAMPLES, np.pi / spacing_rad)
    tried = np.arange(-reach_samples, reach_samples, _STEP_SAMPLES)
    delays = tried[squared_magnitude(products @ ramps(tones_rad, -tried).T).argmax(axis=1)]
    for _ in range(_NEWTON_STEPS):
        undone = products * ramps(tones_rad, -delays)
        value = undone.sum(axis=1)
        slope = undone @ (1j * tones_rad)
        bend = undone @ -(tones_rad**2)
        curvature = -(bend * value.conj()).real - squared_magnitude(slope)
        with np.errstate(over="ignore"):
            step = (slope * value.conj()).real / np.maximum(curvature, np.finfo(float).tiny)
        delays = delays + np.clip(step, -_STEP_SAMPLES, _STEP_SAMPLES)
    return DelayFit(delays, (products * ramps(tones_rad, -delays)).sum(axis=1))
