"""From a cell of the search grid to the maximum likelihood nearby.

Both searches climb by Newton's method, in bins. They differ in what else the data hold: `PointRefiner` has data from
which the other targets were cancelled, and `PlaceRefiner` data in which they remain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import derivative_factors, without, without_unit
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION, DOPPLER, PLACE, SearchGrid

# An even aperture's log-likelihood bends by 2 pi^2 / 3 = 6.6 per squared bin at its peak. Where it is nearly flat or
# bends upward, Newton's step would be huge or go downhill, so it counts as bending by this much.
_LEAST_CURVATURE = 0.5
# Another body is fitted beside a target only where it has this much over the noise; noise has that once in 400.
_PRESENT_SNR = 6.0
# Keeps that test finite for a body at the target's own place.
_PRESENCE_LOADING = 1e-3
# Keeps a unit vector finite when nothing of it is left outside the other bodies'.
LEAST_NORM = 1e-12


class Peak(NamedTuple):
    """A point target's (3,) frequencies, and its echo's energy."""

    frequencies: Array
    energy: float


@dataclass(frozen=True, eq=False)
class Place:
    """A mover, as fitted.

    Attributes:
        frequencies: (3,).
        energy: Its echo's, at its own velocity.
        deviations: (2,), the standard deviations of its delay and direction, in radians.
        vectors: (3, values), as from `EchoSpace.target`.
    """

    frequencies: Array
    energy: float
    deviations: Array
    vectors: Array

    @property
    def unit(self) -> Array:
        """(values,): the unit vector of an echo from this range and angle."""
        return self.vectors[0]

    @property
    def tangents(self) -> Array:
        """(2, values): how `unit` turns with the delay and with the direction, for each radian."""
        return self.vectors[1:]


@dataclass(frozen=True, eq=False)
class _Step:
    """The (3,) step toward the maximum; and where it starts, the echo's energy and the curvature that gave it."""

    bins: Array
    energy: float
    curvature: Array


class _Refiner(ABC):
    """Newton's iteration. A kind of refiner says how to find a step, and how far to trust one."""

    most_steps: int
    settled_bins: float

    def __init__(self, grid: SearchGrid) -> None:
        self._grid = grid

    @abstractmethod
    def _step_from(self, frequencies: Array) -> _Step | None:
        """None where there is no echo at all."""

    @abstractmethod
    def _limited_rad(self, step_bins: Array) -> Array:
        """(3,): as much of a step as is taken."""

    def _climb(self, start: Array) -> tuple[Array, _Step | None]:
        """The frequencies at the top, and the step that led there."""
        frequencies = start
        step = None
        for _ in range(self.most_steps):
            step = self._step_from(frequencies)
            if step is None:
                break
            frequencies = frequencies + self._limited_rad(step.bins)
            if np.abs(step.bins).max() < self.settled_bins:
                break
        return frequencies, step


class PointRefiner(_Refiner):
    """Fits one point target. Its log-likelihood is log |matched filter's output|^2 - log (a unit echo's energy).

    Args:
        grid: The axes.
        products: (snapshots, carriers, elements), with the other targets cancelled.
        gram: (antennas, antennas), the sum of X X^H.
    """

    # Cancelling an echo that is d bins off leaves (pi d)^2 / 3 of it: here -95 dB.
    settled_bins = 1e-5
    # Newton's method needs a few. This bounds the work where there is no clear peak.
    most_steps = 12
    # About as far as a main lobe is a parabola.
    largest_step_bins = 0.3

    def __init__(self, grid: SearchGrid, products: Array, gram: Array) -> None:
        super().__init__(grid)
        self._products = products
        self._gram = gram

    def refine(self, start: Array) -> Peak:
        """The maximum near these (3,) frequencies."""
        frequencies, step = self._climb(start)
        return Peak(frequencies, step.energy if step else 0.0)

    def _step_from(self, frequencies: Array) -> _Step | None:
        weights, energies = self._grid.array.derivatives(self._gram, frequencies[DIRECTION])
        moments = filter_moments(self._grid, self._products, frequencies, weights)
        output = moments[0, 0, 0]
        unit_energy = float(energies[0])
        if output == 0 or unit_energy <= 0:
            return None
        once = np.eye(3, dtype=int)
        twice = once[:, :, None] + once[:, None]
        gradient, hessian = _log_power_derivatives(output, moments[tuple(once)], moments[tuple(twice)])
        # More is sent in some directions than in others.
        slope, bend = energies[1:] / unit_energy
        gradient[DIRECTION] -= slope
        hessian[DIRECTION, DIRECTION] -= bend - slope**2
        step_bins = _newton_step_bins(gradient, hessian, self._grid.bins_rad)
        return _Step(step_bins, energy=abs(output) ** 2 / unit_energy, curvature=-hessian)

    def _limited_rad(self, step_bins: Array) -> Array:
        step_rad = step_bins * self._grid.bins_rad
        largest_bins = np.abs(step_bins).max()
        if largest_bins <= self.largest_step_bins:
            return step_rad
        return step_rad * (self.largest_step_bins / largest_bins)


class PlaceRefiner(_Refiner):
    """Fits one mover, beside other bodies that may have any velocity.

    Args:
        grid: The axes.
        frames: (frames, values), in white noise.
        vectors_at: Gives the (3, values) `Place.vectors` of any frequencies.
        others: (others, values), the other bodies' unit vectors.
        noise: The noise power of one value.
    """

    # A body is no point, so a finer fit would cancel no more of it.
    settled_bins = 1e-3
    # Both as for a point, but tuned apart from it.
    most_steps = 8
    largest_step_bins = 0.35

    def __init__(
        self, grid: SearchGrid, frames: Array, vectors_at: Callable[[Array], Array], others: Array, noise: float
    ) -> None:
        super().__init__(grid)
        self._frames = frames
        self._vectors_at = vectors_at
        self._others = others
        self._noise = noise

    def refine(self, start: Array) -> Place:
        """The maximum near these (3,) frequencies."""
        frequencies, step = self._climb(start)
        vectors = self._vectors_at(frequencies)
        bins_rad = self._grid.bins_rad[PLACE]
        if step is None:
            return Place(frequencies, 0.0, bins_rad, vectors)
        # The Cramer-Rao bound.
        variances_bins = self._noise / 2 * np.diag(np.linalg.inv(step.curvature))
        return Place(frequencies, step.energy, np.sqrt(variances_bins) * bins_rad, vectors)

    def _step_from(self, frequencies: Array) -> _Step | None:
        frames = self._frames
        bins_rad = self._grid.bins_rad
        times = np.arange(len(frames))
        doppler_filter = np.exp(1j * frequencies[DOPPLER] * times)
        snapshot = doppler_filter.astype(frames.dtype) @ frames

        vectors = self._vectors_at(frequencies)
        vectors = without(vectors, self._others_in(snapshot, vectors))
        norm = np.linalg.norm(vectors[0]) + LEAST_NORM
        unit = vectors[0] / norm

        # Newton's method along the velocity.
        slow_time = (frames @ unit.conj().astype(frames.dtype)) * doppler_filter
        output, first, second = derivative_factors(times) @ slow_time
        if not output:
            return None
        gradient, hessian = _log_power_derivatives(output, np.array([first]), np.array([[second]]))
        doppler_step_bins = _newton_step_bins(gradient, hessian, bins_rad[[DOPPLER]])

        # Gauss-Newton along the delay and the direction. The noise holds back the steps of a faint echo.
        amplitude = output / norm
        slopes = without_unit(vectors[1:], unit) * amplitude * bins_rad[PLACE, None]
        curvature = (slopes.conj() @ slopes.T).real + self._noise * np.eye(2)
        place_step_bins = np.linalg.solve(curvature, (slopes.conj() @ snapshot).real)
        return _Step(np.append(doppler_step_bins, place_step_bins), float(abs(amplitude) ** 2), curvature)

    def _others_in(self, snapshot: Array, own_vectors: Array) -> Array:
        """The unit vectors of the other bodies that a snapshot holds, beyond what a target near here explains."""
        others = self._others
        if not len(others):
            return others
        aside = without(others, own_vectors)
        inverse = np.linalg.inv(aside @ aside.conj().T + _PRESENCE_LOADING * np.eye(len(others)))
        amplitudes = snapshot @ aside.conj().T @ inverse
        noise_gains = np.diag(inverse).real
        return others[squared_magnitude(amplitudes) > _PRESENT_SNR * self._noise * noise_gains]

    def _limited_rad(self, step_bins: Array) -> Array:
        return np.clip(step_bins, -self.largest_step_bins, self.largest_step_bins) * self._grid.bins_rad


def filter_moments(grid: SearchGrid, products: Array, frequencies: Array, weights: Array) -> Array:
    """[i, j, k]: the matched filter's output, differentiated i, j and k times along the three frequencies.

    Args:
        grid: The axes.
        products: (snapshots, carriers, elements).
        frequencies: (3,).
        weights: (3, elements), the direction's weights and their derivatives.
    """
    indices_by_axis = {DOPPLER: np.arange(grid.num_snapshots), DELAY: grid.config.carrier_indices}
    sums = products
    # Each pass sums over the first axis, and puts its three derivatives last.
    for axis, indices in indices_by_axis.items():
        terms = derivative_factors(indices) * np.exp(1j * frequencies[axis] * indices)
        sums = (terms @ sums.reshape(len(indices), -1)).T
    return (weights @ sums.reshape(grid.array.size, -1)).T.reshape(3, 3, 3)


def _log_power_derivatives(output: complex, first: Array, second: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of log |output|^2, from the output's (axes,) and (axes, axes) derivatives."""
    first = first / output
    second = second / output
    gradient = 2 * first.real
    hessian = 2 * (second - np.outer(first, first)).real
    return gradient, hessian


def _newton_step_bins(gradient: Array, hessian: Array, bins_rad: Array) -> Array:
    """(axes,): the step to the top, from derivatives by radians. It always goes uphill."""
    curvatures, principal_axes = np.linalg.eigh(-hessian * np.outer(bins_rad, bins_rad))
    slopes = principal_axes.T @ (gradient * bins_rad)
    return principal_axes @ (slopes / np.maximum(curvatures, _LEAST_CURVATURE))
