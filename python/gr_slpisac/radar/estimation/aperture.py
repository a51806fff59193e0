"""The matched filter over range, velocity and angle.

An echo from angle theta carries a(theta)^H x, so each angle has its own reference. All of them follow from
the *products* Y[r] conj(X[t]) of receive and transmit antennas, which are the elements of a virtual array.
`grid` explains frequencies, bins and maps.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.estimation.grid import DIRECTION, SearchGrid
from gr_slpisac.radar.estimation.refinement import Peak, PointRefiner, filter_moments
from gr_slpisac.waveform import FrameConfig

# A direction counts as lit by at least this share of the brightest one's energy, or a null would amplify rounding.
_LEAST_ILLUMINATION = 1e-6


class ChannelFit(NamedTuple):
    """What `absorb` took out.

    Attributes:
        cancelled: What `restore` needs to put it back.
        energy: Its energy.
        channel: (rx antennas, offsets, antennas), the fitted gains.
    """

    cancelled: object
    energy: float
    channel: Array


class DcFit(NamedTuple):
    """The same for `absorb_dc`. `cancelled` is None if nothing was taken."""

    cancelled: object
    energy: float


class Aperture(SearchGrid, ABC):
    """Evenly spaced snapshots of a scene, from which targets can be cancelled one by one.

    Args:
        config: The frame configuration.
        num_snapshots: The OFDM symbols of a frame, or the frames of an interval.
        period_s: From one snapshot to the next.
        gram: (antennas, antennas), the sum of X X^H over all snapshots and active subcarriers.
    """

    def __init__(self, config: FrameConfig, num_snapshots: int, period_s: float, gram: Array) -> None:
        super().__init__(config, num_snapshots, period_s)
        self._total_gram = gram

    @abstractmethod
    def products(self, frequencies: Array | None = None) -> Array:
        """(snapshots, carriers, elements) of what is left. `frequencies` say which target they are meant for."""

    @abstractmethod
    def cancel(self, frequencies: Array) -> object:
        """Subtract the best-fitting echo at these frequencies, and return what `restore` needs to undo that."""

    @abstractmethod
    def restore(self, cancelled: object) -> None:
        """Put back what `cancel`, `absorb` or `absorb_dc` took."""

    @abstractmethod
    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> ChannelFit:
        """Subtract the best fit of any channel between the antennas, at this Doppler and at these ranges beside it."""

    def absorb_dc(self) -> DcFit:
        """Subtract a DC offset from each receiver, if the aperture can hold one."""
        return DcFit(cancelled=None, energy=0.0)

    def energy(self, spatial_frequency: Array | float, order: int = 0) -> Array:
        """The energy of a unit echo from these directions; or for one, its first or second derivative."""
        if order:
            return self.array.derivatives(self._total_gram, float(spatial_frequency)).energies[order]
        return self.array.energy(self._total_gram, spatial_frequency)

    def matched_weights(self, element_steps: Array) -> Array:
        """(directions, elements), scaled so that noise keeps its power."""
        energy = self._lit_energies(self._total_gram, element_steps)
        return self.array.weights(element_steps) / np.sqrt(energy)[:, None]

    def grid_energies(self, gram: Array | None = None) -> Array:
        """(directions,): what the map's filters are scaled for; or would be, for another (antennas, antennas) sum."""
        return self._lit_energies(self._total_gram if gram is None else gram, self.element_steps)

    def _lit_energies(self, gram: Array, element_steps: Array) -> Array:
        least_energy = _LEAST_ILLUMINATION * self.array.energy(gram, self.element_steps).max() + TINY
        return np.maximum(self.array.energy(gram, element_steps), least_energy)

    def profiles(self, element_steps: Array, oversampling: int, products: Array) -> Array:
        """(directions, rows, ranges): the filter's output for each of (rows, carriers, elements)."""
        rows, carriers, elements = products.shape
        beams = self.matched_weights(element_steps) @ products.reshape(-1, elements).T
        padded = np.zeros((len(element_steps), rows, oversampling * carriers), np.complex64)
        padded[..., self.config.carrier_indices] = beams.reshape(-1, rows, carriers)
        return fft.ifft(padded, norm="forward", overwrite_x=True)

    def power(self, element_steps: Array, oversampling: int = 1, products: Array | None = None) -> Array:
        """The map of `products`, or of what is left, scaled so that noise has its power per sample."""
        if products is None:
            products = self.products()
        profiles = self.profiles(element_steps, oversampling, products)
        return squared_magnitude(fft.ifft(profiles, oversampling * self.num_snapshots, axis=1, norm="forward"))

    def moments(self, products: Array, frequencies: Array, weights: Array | None = None) -> Array:
        """As `filter_moments`, by default with the weights of the frequencies' own direction."""
        if weights is None:
            weights = self.array.derivatives(self._total_gram, frequencies[DIRECTION]).weights
        return filter_moments(self, products, frequencies, weights)

    def refine(self, frequencies: Array) -> Peak:
        """The likeliest point target near these frequencies, in what is left."""
        return PointRefiner(self, self.products(frequencies), self._total_gram).refine(frequencies)
