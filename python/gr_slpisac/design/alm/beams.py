"""What the radar asks of the beams, as a cost. Arrays are (active carriers, beams, jobs).

Each function returns the cost, its gradient on the beams, and the ripple that decides when a job is done.
"""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude


def power_penalty(beams: Array, level: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The paper's: weight / (4 level) sum (|b|^2 - level)^2, which by Parseval is the ISL."""
    error = squared_magnitude(beams) - level
    return 0.25 * weight / level * (error**2).sum(axis=(0, 1)), beams * (weight / level * error), _ripple(beams, level)


def flat_amplitude(beams: Array, level: Array, weight: Array, duals: Array, rate: float) -> tuple[Array, Array, Array]:
    """weight sum (|b| - sqrt(level) + u)^2. Unlike the power's error, it still pulls where b is near zero.

    The multipliers u in `duals` then move by `rate`.
    """
    amplitude = np.sqrt(squared_magnitude(beams) + 1e-18)
    ripple = amplitude - np.sqrt(level)
    shifted = ripple + duals.real
    duals += rate * ripple
    return weight * (shifted**2).sum(axis=(0, 1)), beams * (2 * weight * shifted / amplitude), _ripple(beams, level)


def _ripple(beams: Array, level: Array) -> Array:
    return ((squared_magnitude(beams) / level - 1) ** 2).mean(axis=0).max(axis=0)


def clean_zone(
    beams: Array, level: Array, weight: Array, duals: Array, rate: float, lags: Array, strengths: Array, num_looks: int
) -> tuple[Array, Array, Array]:
    """Along the (active carriers, lags) sequences, each beam's product with its look must be constant.

    That is `level` for the look itself, and zero for the rest. `duals` (lags, beams, jobs) then move by `rate`.
    """
    grouped = beams.reshape(len(beams), num_looks, -1, beams.shape[-1])
    products = grouped * grouped[:, :, :1].conj()
    products[:, :, 0] -= level
    ripple = np.tensordot(lags.T, products, 1)
    shifted = ripple + duals.reshape(ripple.shape)
    duals += rate * ripple.reshape(duals.shape)
    # A look's product with itself is real, and moves twice as fast.
    scale = np.where(np.arange(grouped.shape[2]), 1, 0.5)[:, None] * weight / level
    pull = np.tensordot(lags, scale * shifted, 1)
    gradient = pull * grouped[:, :, :1]
    gradient[:, :, 0] += (pull.conj() * grouped).sum(axis=2)
    sidelobes = np.tensordot(strengths, squared_magnitude(ripple), 1).max(axis=(0, 1)) / level**2
    return 0.5 * (scale * squared_magnitude(shifted)).sum(axis=(0, 1, 2)), gradient.reshape(beams.shape), sidelobes
