"""The model behind channel prediction: Clarke's fading around a part that stands still, and its fit to reports.

With m the share of the power that moves, and f the highest Doppler shift, the channel's correlation at a lag t is

    1 - m + m J0(2 pi f t)

The fit is by maximum likelihood, on a grid of f, m and the reports' noise.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from gr_slpisac.arrays import Array

# In cycles for each frame period: from as good as still up to the reports' Nyquist rate, in quarters of an octave.
_DOPPLER_CYCLES = 2.0 ** np.arange(-16, -0.9, 0.25)
# From -30 dB, for people who move around a user who stands still, up to all of the power.
_MOVING_SHARES = 4.0 ** np.arange(-5, 1)
# On the error that the user reports. Whatever moves too fast to follow acts as more noise.
_NOISE_FACTORS = 2.0 ** np.arange(-1, 15)
# Following the common phase and timing spreads this share of the moving power past the highest Doppler shift.
_SPREAD_SHARE = 0.04
# This keeps the covariance positive definite where reports have no noise.
_LEAST_NOISE = 1e-8


class FadingModel(NamedTuple):
    """A point of the grid, as an index along each of its axes."""

    doppler_index: int
    moving_index: int
    noise_index: int

    @property
    def doppler_cycles(self) -> float:
        """The highest Doppler shift, in cycles for each frame period."""
        return float(_DOPPLER_CYCLES[self.doppler_index])

    def correlation(self, lags: Array) -> Array:
        """At lags in frame periods, of any shape."""
        phase = 2 * np.pi * self.doppler_cycles * lags
        moving = _MOVING_SHARES[self.moving_index]
        clarke = moving * (1 - _SPREAD_SHARE) * special.j0(phase)
        # It has the curvature of J0 at a lag of 0, and a Gaussian spectrum.
        spread = moving * _SPREAD_SHARE * np.exp(-0.25 * phase * phase)
        return 1 - moving + clarke + spread

    def covariance_factor(self, correlation: Array, noise: float) -> Array:
        """The lower Cholesky factor of the reports' covariance.

        Args:
            correlation: (reports, reports), of the channel. It is overwritten.
            noise: Each report's stated error, over the channel's power.
        """
        diagonal = correlation.ravel()[:: len(correlation) + 1]
        diagonal += max(noise, _LEAST_NOISE) * _NOISE_FACTORS[self.noise_index]
        return lapack.dpotrf(correlation.T, lower=True, overwrite_a=True)[0]


# Each octave of Doppler shift, every other moving share, and the noise as it is stated.
_COARSE_GRID = [
    FadingModel(doppler_index, moving_index, noise_index=1)
    for doppler_index, moving_index in itertools.product(range(0, len(_DOPPLER_CYCLES), 4), (1, 3, 5))
]
# One step along each axis; and two along the valley in which a small share that moves fast looks much like a larger
# one that moves slowly.
_SEARCH_STEPS = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (4, -1, 0), (2, -1, 0)])
_LAST_INDICES = [len(axis) - 1 for axis in (_DOPPLER_CYCLES, _MOVING_SHARES, _NOISE_FACTORS)]


def solve_with(factor: Array, values: Array) -> Array:
    """C^-1 values, for the factor of C that `covariance_factor` gives."""
    return lapack.dpotrs(factor, values, lower=True)[0]


def fit_fading_model(
    times: Array, covariance: Array, noise: float, previous: FadingModel | None, starts_afresh: bool
) -> FadingModel:
    """The model under which the reports are likeliest, by descent on the grid.

    Args:
        times: (reports,), in frame periods.
        covariance: (reports, reports), the sample covariance over the channel's power.
        noise: Each report's stated error, over the channel's power.
        previous: The last fit, if there is one. The result is never less likely than it.
        starts_afresh: Descend from the best point of a coarse grid, and not from `previous`.
    """
    # Evenly spaced reports have few distinct lags, and Bessel functions are slow.
    all_lags = np.abs(np.subtract.outer(times, times)).round(9)
    lags, lag_indices = np.unique(all_lags, return_inverse=True)

    @functools.cache
    def misfit(model: FadingModel) -> float:
        """The negative log-likelihood: log det C + trace(C^-1 S)."""
        correlation = model.correlation(lags)[lag_indices].reshape(covariance.shape)
        factor = model.covariance_factor(correlation, noise)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        return float(log_determinant + solve_with(factor, covariance.T).trace())

    best = min(_COARSE_GRID, key=misfit) if starts_afresh or previous is None else previous
    while True:
        nearby = min(_neighbourhood(best), key=misfit)
        if nearby == best:
            break
        best = nearby
    if previous is not None and misfit(previous) < misfit(best):
        return previous
    return best


@functools.lru_cache(maxsize=4096)
def _neighbourhood(model: FadingModel) -> list[FadingModel]:
    """The model itself, which thus wins a tie, and those a step away."""
    here = np.array([model])
    points = np.concatenate([here, here + _SEARCH_STEPS, here - _SEARCH_STEPS])
    return [FadingModel(*point) for point in np.clip(points, 0, _LAST_INDICES).tolist()]
