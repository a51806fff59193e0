"""A MIMO radar's two arrays as one, whose elements are the pairs of a receive and a transmit antenna.

A direction is a spatial frequency: 2 pi sin(angle) times a spacing in wavelengths. Wherever a method takes a
direction, it takes an array of them too, whose axes then come first.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, derivative_factors
from gr_slpisac.waveform import AntennaArray, FrameConfig
from gr_slpisac.waveform.steering import angle_deg_of, array_response, spatial_frequency_of

# The searches take this many points for each bin, along every axis.
OVERSAMPLING = 2
# An uneven array has no spacing to state its directions in. At this one, no direction wraps around.
_NOMINAL_SPACING = 0.25
# The step of a derivative by differences: the error is about its square, and rounding does not show yet.
DIFFERENCE_BINS = 1e-3
# The rows give a value, and its first and second derivative, from three points a unit apart.
_CENTRAL_DIFFERENCES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
# Echoes from afar could make a pattern with a smaller singular value than this share only by cancelling each other.
_FAINT_PATTERN = 0.02


class Steering(NamedTuple):
    """The steering vectors of one direction: (..., antennas) and (..., rx antennas)."""

    tx: Array
    rx: Array


class Derivatives(NamedTuple):
    """The (3, elements) weights and (3,) energy of a direction, differentiated 0, 1 and 2 times along it."""

    weights: Array
    energies: Array


class VirtualArray:
    """Any two arrays. Each pair is an element, and derivatives are taken by differences.

    Attributes:
        size: The number of elements.
        length_wavelengths: One over the resolution in sin(angle).
        bin_rad: That resolution, as a spatial frequency.
        search_grid: (directions,), those that are searched: two for each bin, where the arrays are known.
    """

    def __init__(self, tx: AntennaArray, rx: AntennaArray) -> None:
        self._tx = tx
        self._rx = rx
        self._spacing = _NOMINAL_SPACING
        self.size = tx.size * rx.size
        # As in an even line, each end element stands for a quarter of a wavelength beyond itself.
        self.length_wavelengths = tx.aperture_wavelengths + rx.aperture_wavelengths + 0.5
        self.bin_rad = 2 * np.pi * self._spacing / self.length_wavelengths
        common_sector_deg = np.clip(tx.sector_deg, *rx.sector_deg)
        lowest, highest = self.spatial_frequency(common_sector_deg)
        count = math.ceil(OVERSAMPLING * (highest - lowest) / self.bin_rad) if self.size > 1 else 1
        self.search_grid = lowest + (np.arange(count) + 0.5) / count * (highest - lowest)

    def spatial_frequency(self, angle_deg: Array) -> Array:
        """The direction of an angle from broadside."""
        return spatial_frequency_of(angle_deg, self._spacing)

    def angle_deg(self, direction: Array | float) -> Array:
        """The angle from broadside of a direction."""
        return angle_deg_of(np.asarray(direction), self._spacing)

    def steering(self, direction: Array | float) -> Steering:
        """The transmit and the receive array's steering vectors. An echo carries their conjugates."""
        angle_deg = self.angle_deg(direction)
        return Steering(self._tx.steering(angle_deg), self._rx.steering(angle_deg))

    def combine(self, pairs: Array) -> Array:
        """(..., elements) from (..., rx antennas, antennas)."""
        return pairs.reshape(*pairs.shape[:-2], -1)

    def weights(self, direction: Array | float) -> Array:
        """(..., elements): the matched filter."""
        tx, rx = self.steering(direction)
        return self.combine(rx[..., :, None] * tx[..., None, :])

    def energy(self, gram: Array, direction: Array | float) -> Array:
        """That of a unit echo, where `gram` (antennas, antennas) sums X X^H."""
        tx, rx = self.steering(direction)
        sent_toward = ((tx.conj() @ gram) * tx).real.sum(axis=-1)
        receive_gain = squared_magnitude(rx).sum(axis=-1)
        return receive_gain * sent_toward

    def share_from_no_direction(self, channel: Array) -> float:
        """The share of an (rx antennas, antennas) channel's power that no echoes from afar could make."""
        tx, rx = self.steering(self.search_grid)
        patterns = (rx[:, :, None] * tx[:, None]).reshape(len(tx), -1)
        _, singular_values, basis = np.linalg.svd(patterns, full_matrices=False)
        from_afar = basis[singular_values > _FAINT_PATTERN * singular_values[0]]
        explained = squared_magnitude(from_afar @ channel.ravel()).sum()
        return float(1 - explained / (squared_magnitude(channel).sum() + TINY))

    def derivatives(self, gram: Array, direction: float) -> Derivatives:
        """Those of `weights` and `energy`, at one direction."""
        step = DIFFERENCE_BINS * self.bin_rad
        around = direction + step * np.arange(-1, 2)
        stencil = _CENTRAL_DIFFERENCES / step ** np.arange(3)[:, None]
        return Derivatives(stencil @ self.weights(around), stencil @ self.energy(gram, around))


class EvenLines(VirtualArray):
    """Two even lines of one spacing. Only r + t matters, so pairs with equal sums are one element."""

    def __init__(self, tx: AntennaArray, rx: AntennaArray, spacing_wavelengths: float) -> None:
        self._tx = tx
        self._rx = rx
        self._spacing = spacing_wavelengths
        self.size = tx.size + rx.size - 1
        self.length_wavelengths = self.size * self._spacing
        self.bin_rad = 2 * np.pi / self.size
        count = OVERSAMPLING * self.size if self.size > 1 else 1
        # Past half a wavelength, further angles only repeat these directions, as grating lobes.
        visible_rad = 4 * np.pi * min(self._spacing, 0.5)
        self.search_grid = (np.arange(count) - count // 2) / count * visible_rad

    def angle_deg(self, direction: Array | float) -> Array:
        return angle_deg_of(wrapped(direction), self._spacing)

    def steering(self, direction: Array | float) -> Steering:
        longer = array_response(max(self._tx.size, self._rx.size), direction)
        return Steering(longer[..., : self._tx.size], longer[..., : self._rx.size])

    def combine(self, pairs: Array) -> Array:
        return virtual_array(pairs)

    def weights(self, direction: Array | float) -> Array:
        return array_response(self.size, direction)

    def derivatives(self, gram: Array, direction: float) -> Derivatives:
        weights = derivative_factors(np.arange(self.size)) * self.weights(direction)
        tx = weights[:, : self._tx.size]
        # forms[i, k] is a^H gram a, with the left a differentiated i times and the right one k times.
        forms = (tx[:2].conj() @ gram @ tx.T).real
        by_product_rule = np.array([forms[0, 0], 2 * forms[0, 1], 2 * (forms[0, 2] + forms[1, 1])])
        return Derivatives(weights, self._rx.size * by_product_rule)


def virtual_array(pairs: Array) -> Array:
    """Sum (..., rx antennas, antennas) over equal r + t."""
    receivers, transmitters = pairs.shape[-2:]
    elements = np.zeros((*pairs.shape[:-2], receivers + transmitters - 1), pairs.dtype)
    for receiver in range(receivers):
        elements[..., receiver : receiver + transmitters] += pairs[..., receiver, :]
    return elements


def virtual_array_of(config: FrameConfig) -> VirtualArray:
    """The virtual array of a frame's antennas: `EvenLines` where they allow it, since it has fewer elements."""
    tx = config.tx_array
    rx = config.rx_array
    if tx.spacing_wavelengths and tx.spacing_wavelengths == rx.spacing_wavelengths:
        return EvenLines(tx, rx, tx.spacing_wavelengths)
    array = VirtualArray(tx, rx)
    cells = config.num_symbols * config.num_carriers
    values_per_cell = max(OVERSAMPLING**2 * len(array.search_grid), array.size)
    limits.check_size("the search over this array's angles", cells * values_per_cell)
    return array


def wrapped(angle_rad: Array | float) -> Array:
    """The same angle, from -pi to pi."""
    return (np.asarray(angle_rad) + np.pi) % (2 * np.pi) - np.pi
