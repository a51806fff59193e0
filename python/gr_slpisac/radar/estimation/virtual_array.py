"""A MIMO radar's two arrays as one, whose elements are the pairs of a receive and a transmit antenna.

A direction is a spatial frequency: 2 pi sin(angle) times a spacing in wavelengths.
"""

import math

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.waveform import AntennaArray, FrameConfig
from gr_slpisac.waveform.steering import angle_deg_of, array_response, spatial_frequency_of

# At this spacing no direction wraps around.
_NOMINAL_SPACING = 0.25
_DIFFERENCE_BINS, _FAINT_PATTERN = 1e-3, 0.02
_CENTRAL_DIFFERENCES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])


class VirtualArray:
    """Any two arrays. Each pair is an element, and derivatives are taken by differences.

    Attributes:
        size: The number of elements.
        length_wavelengths: One over the resolution in sin(angle).
        bin_rad: That resolution, as a spatial frequency.
        search_grid: The directions that are searched: two for each bin, where the arrays are known.
    """

    def __init__(self, tx: AntennaArray, rx: AntennaArray) -> None:
        self._tx, self._rx, self.size, self._spacing = tx, rx, tx.size * rx.size, _NOMINAL_SPACING
        self.length_wavelengths = tx.aperture_wavelengths + rx.aperture_wavelengths + 0.5
        self.bin_rad = 2 * np.pi * self._spacing / self.length_wavelengths
        sector_deg = np.clip(tx.sector_deg, *rx.sector_deg)
        lowest, highest = self.spatial_frequency(sector_deg)
        count = math.ceil(2 * (highest - lowest) / self.bin_rad) if self.size > 1 else 1
        self.search_grid = lowest + (np.arange(count) + 0.5) / count * (highest - lowest)

    def spatial_frequency(self, angle_deg: Array) -> Array:
        return spatial_frequency_of(angle_deg, self._spacing)

    def angle_deg(self, direction: Array | float) -> Array:
        return angle_deg_of(np.asarray(direction), self._spacing)

    def steering(self, direction: Array | float) -> tuple[Array, Array]:
        """The transmit and the receive array's."""
        angle_deg = self.angle_deg(direction)
        return self._tx.steering(angle_deg), self._rx.steering(angle_deg)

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
        return squared_magnitude(rx).sum(axis=-1) * ((tx.conj() @ gram) * tx).real.sum(axis=-1)

    def share_from_no_direction(self, channel: Array) -> float:
        """The share of an (rx antennas, antennas) channel's power that no echoes from afar could make."""
        tx, rx = self.steering(self.search_grid)
        _, sizes, span = np.linalg.svd((rx[:, :, None] * tx[:, None]).reshape(len(tx), -1), full_matrices=False)
        explained = squared_magnitude(span[sizes > _FAINT_PATTERN * sizes[0]] @ channel.ravel()).sum()
        return float(1 - explained / (squared_magnitude(channel).sum() + 1e-300))

    def derivatives(self, gram: Array, direction: float) -> tuple[Array, Array]:
        """The weights and the energy, each differentiated 0, 1 and 2 times along a new first axis."""
        step = _DIFFERENCE_BINS * self.bin_rad
        around, stencil = direction + step * np.arange(-1, 2), _CENTRAL_DIFFERENCES / step ** np.arange(3)[:, None]
        return stencil @ self.weights(around), stencil @ self.energy(gram, around)


class EvenLines(VirtualArray):
    """Two even lines of one spacing. Only r + t matters, so pairs with equal sums are one element."""

    def __init__(self, tx: AntennaArray, rx: AntennaArray, spacing_wavelengths: float) -> None:
        self._tx, self._rx, self.size, self._spacing = tx, rx, tx.size + rx.size - 1, spacing_wavelengths
        self.length_wavelengths, self.bin_rad = self.size * self._spacing, 2 * np.pi / self.size
        count = 2 * self.size if self.size > 1 else 1
        self.search_grid = (np.arange(count) - count // 2) / count * 4 * np.pi * min(self._spacing, 0.5)

    def angle_deg(self, direction: Array | float) -> Array:
        return angle_deg_of(wrapped(direction), self._spacing)

    def steering(self, direction: Array | float) -> tuple[Array, Array]:
        longer = array_response(max(self._tx.size, self._rx.size), direction)
        return longer[..., : self._tx.size], longer[..., : self._rx.size]

    def combine(self, pairs: Array) -> Array:
        return virtual_array(pairs)

    def weights(self, direction: Array | float) -> Array:
        return array_response(self.size, direction)

    def derivatives(self, gram: Array, direction: float) -> tuple[Array, Array]:
        weights = (1j * np.arange(self.size)) ** np.arange(3)[:, None] * self.weights(direction)
        tx = weights[:, : self._tx.size]
        forms = (tx[:2].conj() @ gram @ tx.T).real
        return weights, self._rx.size * np.array([forms[0, 0], 2 * forms[0, 1], 2 * (forms[0, 2] + forms[1, 1])])


def virtual_array(pairs: Array) -> Array:
    """Sum (..., rx antennas, antennas) over equal r + t."""
    receivers, transmitters = pairs.shape[-2:]
    elements = np.zeros((*pairs.shape[:-2], receivers + transmitters - 1), pairs.dtype)
    for receiver in range(receivers):
        elements[..., receiver : receiver + transmitters] += pairs[..., receiver, :]
    return elements


def virtual_array_of(config: FrameConfig) -> VirtualArray:
    tx, rx = config.tx_array, config.rx_array
    if tx.spacing_wavelengths and tx.spacing_wavelengths == rx.spacing_wavelengths:
        return EvenLines(tx, rx, tx.spacing_wavelengths)
    array, cells = VirtualArray(tx, rx), config.num_symbols * config.num_carriers
    limits.check_size("the search over this array's angles", cells * max(4 * len(array.search_grid), array.size))
    return array


def wrapped(angle_rad: Array | float) -> Array:
    """The same angle, from -pi to pi."""
    return (np.asarray(angle_rad) + np.pi) % (2 * np.pi) - np.pi
