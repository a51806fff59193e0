"""The matched filter over range, velocity and angle.

An echo from angle theta carries a(theta)^H x, so each angle has its own reference. All of them follow from
the products Y[r] conj(X[t]) of receive and transmit antennas. Those form a virtual array.

`frequencies` are a target's normalised Doppler, delay and spatial frequency: its phase progression in radians
from snapshot to snapshot, from subcarrier to subcarrier, and from element to element.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.virtual_array import virtual_array, virtual_array_of, wrapped
from gr_slpisac.waveform import FrameConfig

__all__ = ["Aperture", "virtual_array", "wrapped"]

_NEWTON_STEPS = 12
# Two even lines make a triangular taper.
_VIRTUAL_ARRAY_DENSITY = 0.75
_LARGEST_STEP_BINS, _SETTLED_BINS = 0.3, 1e-5


class Aperture(ABC):
    """Evenly spaced snapshots of a scene, from which targets can be cancelled one by one.

    `gram` (antennas, antennas) sums X X^H over all snapshots and active subcarriers.
    """

    def __init__(self, config: FrameConfig, num_snapshots: int, period_s: float, gram: Array) -> None:
        self.config, self.period_s, self.array, self._total_gram = config, period_s, virtual_array_of(config), gram
        self.shape, self.element_steps = (num_snapshots, config.num_carriers, self.array.size), self.array.search_grid
        self._axes = (np.arange(num_snapshots), config.carrier_indices)
        self.bins_rad = np.append(2 * np.pi / np.array(self.shape[:2]), self.array.bin_rad)

    @abstractmethod
    def products(self, frequencies: Array | None = None) -> Array:
        """(snapshots, carriers, elements) of what is left. `frequencies` say which target they are meant for."""

    @abstractmethod
    def cancel(self, frequencies: Array) -> object:
        """Subtract the best-fitting echo at these frequencies, and return what `restore` needs to undo that."""

    @abstractmethod
    def restore(self, cancelled: object) -> None: ...

    @abstractmethod
    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> tuple[object, float, Array]:
        """Subtract the best fit of any channel between the antennas, at this Doppler and at these ranges beside it.

        Returns what `restore` needs, the energy that was taken, and the (rx antennas, offsets, antennas) channel.
        """

    def absorb_dc(self) -> tuple[object, float]:
        """The same for a DC offset at each receiver, if the aperture can hold one."""
        return None, 0.0

    @property
    def densities(self) -> list[float]:
        """For `detection_threshold`."""
        tones = self.config.carrier_indices[self.config.active]
        each = (1.0, (np.ptp(tones) + 1) / self.shape[1], _VIRTUAL_ARRAY_DENSITY)
        return [density for density, size in zip(each, self.shape, strict=True) if size > 1]

    def apart_bins(self, first: Array, second: Array) -> Array:
        """(3,): the distances between two sets of frequencies."""
        return np.abs(wrapped(first - second) / self.bins_rad)

    def energy(self, spatial_frequency: Array | float, order: int = 0) -> Array:
        """The energy of a unit echo from these directions; or for one, its first or second derivative."""
        if order:
            return self.array.derivatives(self._total_gram, float(spatial_frequency))[1][order]
        return self.array.energy(self._total_gram, spatial_frequency)

    def power(self, element_steps: Array, oversampling: int = 1, products: Array | None = None) -> Array:
        """(directions, velocities, ranges) in FFT order, scaled so that noise has its power per sample."""
        products = self.products() if products is None else products
        profiles = self.profiles(element_steps, oversampling, products)
        return squared_magnitude(fft.ifft(profiles, oversampling * self.shape[0], axis=1, norm="forward"))

    def profiles(self, element_steps: Array, oversampling: int, products: Array) -> Array:
        """(directions, rows, ranges): the filter's output for each of (rows, carriers, elements)."""
        beams = self.matched_weights(element_steps) @ products.reshape(-1, self.shape[2]).T
        padded = np.zeros((len(element_steps), len(products), oversampling * self.shape[1]), np.complex64)
        padded[..., self._axes[1]] = beams.reshape(-1, *products.shape[:2])
        return fft.ifft(padded, norm="forward", overwrite_x=True)

    def matched_weights(self, element_steps: Array) -> Array:
        """(directions, elements), scaled so that noise keeps its power."""
        energy = np.maximum(self.energy(element_steps), 1e-6 * self.energy(self.element_steps).max() + 1e-300)
        return self.array.weights(element_steps) / np.sqrt(energy)[:, None]

    def frequencies_of(self, cell: Sequence[Any], oversampling: int) -> Array:
        """For a (direction, velocity, range) index into `power`."""
        return np.append(np.array(cell[1:]) * self.bins_rad[:2] / oversampling, self.element_steps[cell[0]])

    def cell_of(self, frequencies: Array, oversampling: int) -> tuple[int, int, int]:
        row, column = np.rint(frequencies[:2] / self.bins_rad[:2] * oversampling) % np.multiply(
            oversampling, self.shape[:2]
        )
        return int(np.abs(wrapped(self.element_steps - frequencies[2])).argmin()), int(row), int(column)

    def cells_near(self, frequencies: Array, reach_bins: float, oversampling: int) -> tuple[Array, ...]:
        """An index into `power`, of the cells that are within reach along each axis."""
        grids = [np.arange(oversampling * size) * 2 * np.pi / (oversampling * size) for size in self.shape[:2]]
        rows, columns, directions = (
            np.abs(wrapped(grid - step)) < reach_bins * bin_rad
            for grid, step, bin_rad in zip([*grids, self.element_steps], frequencies, self.bins_rad, strict=True)
        )
        return np.ix_(directions, rows, columns)

    def moments(self, products: Array, frequencies: Array, weights: Array | None = None) -> Array:
        """[i, j, k]: the filter's output, differentiated i, j and k times along the three frequencies."""
        weights = self.array.derivatives(self._total_gram, frequencies[2])[0] if weights is None else weights
        for axis, step in zip(self._axes, frequencies[:2], strict=True):
            terms = (1j * axis) ** np.arange(3)[:, None] * np.exp(1j * step * axis)
            products = (terms @ products.reshape(len(axis), -1)).T
        return (weights @ products.reshape(self.shape[2], -1)).T.reshape(3, 3, 3)

    def refine(self, frequencies: Array) -> tuple[Array, float]:
        """Climb to the maximum likelihood nearby, by Newton's method. Returns its frequencies and the echo's energy."""
        products, unit = self.products(frequencies), np.eye(3, dtype=int)
        for _ in range(_NEWTON_STEPS):
            weights, energies = self.array.derivatives(self._total_gram, frequencies[2])
            moments = self.moments(products, frequencies, weights)
            output, energy = moments[0, 0, 0], float(energies[0])
            if output == 0 or energy <= 0:
                return frequencies, 0.0
            first = moments[tuple(unit)] / output
            second = moments[tuple(unit[:, :, None] + unit[:, None])] / output
            # The log-likelihood is log |output|^2 - log energy.
            gradient, hessian = 2 * first.real, 2 * (second - np.outer(first, first)).real
            slope, bend = energies[1:] / energy
            gradient[2] -= slope
            hessian[2, 2] -= bend - slope**2
            curvatures, directions = np.linalg.eigh(-hessian * np.outer(self.bins_rad, self.bins_rad))
            step_bins = directions @ (directions.T @ (gradient * self.bins_rad) / np.maximum(curvatures, 0.5))
            largest = np.abs(step_bins).max()
            frequencies = frequencies + step_bins * self.bins_rad * min(1, _LARGEST_STEP_BINS / (largest + 1e-30))
            if largest < _SETTLED_BINS:
                break
        return frequencies, abs(output) ** 2 / energy

    def delay_samples(self, frequencies: Array) -> float:
        """From -1 up, so that a target at zero range does not wrap to the far end."""
        return float((frequencies[1] / self.bins_rad[1] + 1) % self.shape[1] - 1)

    def velocity_mps(self, frequencies: Array) -> float:
        return float(wrapped(frequencies[0]) / (4 * np.pi) * self.config.wavelength_m / self.period_s)

    def angle_deg(self, spatial_frequency: Array | float) -> Array:
        return self.array.angle_deg(spatial_frequency)
