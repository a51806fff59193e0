"""An interval's echoes as vectors in white noise, in which a target at a given range and angle is one direction.

A vector's *values* are (carriers, rx antennas, antennas), flattened. With G the mean of X X^H on a subcarrier, a
channel H gives the sum H G, whose noise has a covariance of G. So sums are multiplied by G^(-1/2), which makes their
noise white, and channels by G^(1/2), which gives the same vector.
"""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import TINY, gram_roots, without_unit
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION
from gr_slpisac.radar.estimation.refinement import Place, PlaceRefiner
from gr_slpisac.radar.estimation.virtual_array import DIFFERENCE_BINS, OVERSAMPLING

# Diagonal loading, which bounds the noise that dividing by a frame's own data adds. Tuned.
_LOADING = 0.02
# Flattening the band raises no combination of antennas over this many times what its subcarrier really sent there.
# The loading then takes at most 2% more from it than from the others.
_MOST_FLATTENING = 2.0


class EchoSpace:
    """Converts sums, channels and targets to vectors, and vectors to range profiles.

    Args:
        aperture: The interval, for its axes and its matched filter.
        mean_gram: (carriers, antennas, antennas), the mean of X X^H over the frames that are present.
        frames_present: Their number.
    """

    def __init__(self, aperture: Aperture, mean_gram: Array, frames_present: int) -> None:
        self._aperture = aperture
        self._mean_gram = mean_gram
        self._frames_present = frames_present
        num_carriers, num_antennas, _ = mean_gram.shape
        num_values = num_carriers * aperture.config.num_rx_antennas * num_antennas
        # (0 or 1, values): see `distrust`.
        self._distrusted = np.zeros((0, num_values), np.complex64)

        self._root, self._inverse_root, _ = gram_roots(mean_gram)

        # The aperture scales its filter for what was sent, of which a flattened space may keep much less. Its maps
        # would then understate the noise that a target's unit vector meets, and so lower the threshold.
        own_gram = frames_present * mean_gram.sum(axis=0)
        sent_energies = aperture.grid_energies()
        self._direction_gains = np.sqrt(sent_energies / aperture.grid_energies(own_gram)).astype(np.float32)

    def with_flat_band(self) -> "EchoSpace":
        """The space in which all subcarriers count alike, so that an echo has only a plain band's range sidelobes.

        A precoder may send next to nothing in some combinations of antennas, and in others on each subcarrier. Those
        cannot be divided out, so they keep their low weight: else an echo would not match its own vector.
        """
        is_used = self._mean_gram[:, 0, 0].real > 0
        flat_gram = np.zeros_like(self._mean_gram)
        flat_gram[is_used] = self._mean_gram[is_used].mean(axis=0)
        flat = EchoSpace(self._aperture, flat_gram, self._frames_present)
        shares, modes = np.linalg.eigh(flat._inverse_root @ self._mean_gram @ flat._inverse_root)
        weights = np.clip(_MOST_FLATTENING * shares, 0, 1)
        if (weights[is_used] == 1).all():
            return flat
        relative_gram = (modes * weights[:, None]) @ modes.conj().swapaxes(1, 2)
        return EchoSpace(self._aperture, flat._root @ relative_gram @ flat._root, self._frames_present)

    def distrust(self, unit: Array, weight: float) -> None:
        """From now on, one (values,) unit vector counts only by this weight, as it has more noise than the rest."""
        self._distrusted = (np.sqrt(1 - weight) * unit)[None].astype(np.complex64)

    @property
    def distrusted(self) -> Array:
        """(0 or 1, values): the vector that was given to `distrust`, not to scale."""
        return self._distrusted

    @property
    def total_gram(self) -> Array:
        """(antennas, antennas): the sum of G over the subcarriers."""
        return self._mean_gram.sum(axis=0)

    def at_delay(self, vectors: Array, delay_rad: float) -> Array:
        """(rows, rx antennas, antennas): each of (rows, values) along each antenna pair's echo at one delay."""
        num_carriers, num_antennas, _ = self._root.shape
        pairs = vectors.reshape(len(vectors), num_carriers, -1, num_antennas).swapaxes(1, 2)
        turns = np.exp(1j * delay_rad * self._aperture.config.carrier_indices)
        return np.tensordot(pairs, self._root * turns[:, None, None], 2)

    def whitened(self, vectors: Array) -> Array:
        """(rows, values), with what lies along that vector scaled by its weight."""
        if not len(self._distrusted):
            return vectors
        return vectors - vectors @ self._distrusted.conj().T @ self._distrusted

    def matched(self, cross: Array) -> Array:
        """(frames, values), as a matched filter weighs them: best against noise."""
        return (cross @ self._inverse_root).reshape(len(cross), -1)

    def equalised(self, cross: Array, gram: Array, weights: Array | float = 1.0) -> Array:
        """(frames, values), with each frame's own data and weight divided out, so strong echoes raise no floor."""
        # Each frame's data over the mean, which is the identity on average.
        relative_gram = self._inverse_root @ gram @ self._inverse_root
        loadings = _LOADING * np.where(np.greater(weights, 0), weights, 1)
        loaded = relative_gram + loadings[..., None, None, None] * np.eye(gram.shape[-1])
        vectors = (cross @ self._inverse_root @ np.linalg.inv(loaded)).reshape(len(cross), -1)
        return (1 + _LOADING) * vectors

    def of_channel(self, channels: Array) -> Array:
        """(..., values) from (..., carriers, rx antennas, antennas)."""
        return (channels @ self._root).reshape(*channels.shape[:-3], -1)

    def products(self, vectors: Array) -> Array:
        """(rows, carriers, elements), for the aperture, from (rows, values)."""
        num_carriers, num_antennas, _ = self._root.shape
        pairs = vectors.reshape(len(vectors), num_carriers, -1, num_antennas)
        # The aperture scales its filter for the energy of all the frames.
        return self._aperture.array.combine(pairs @ self._root) * np.sqrt(self._frames_present)

    def profiles(self, vectors: Array) -> Array:
        """(directions, rows, ranges): each of (rows, values) along the unit vectors of the search grid."""
        products = self.products(self.whitened(vectors))
        profiles = self._aperture.profiles(self._aperture.element_steps, OVERSAMPLING, products)
        profiles *= self._direction_gains[:, None, None]
        return profiles

    def target(self, frequencies: Array) -> Array:
        """(3, values): a target's unit vector, and how it changes across itself with its delay and its direction."""
        aperture = self._aperture
        tones = aperture.config.carrier_indices
        step = DIFFERENCE_BINS * aperture.bins_rad[DIRECTION]
        steering = aperture.array.steering(frequencies[DIRECTION] + np.array([0, -step, step]))
        # (3, rx antennas, antennas)
        patterns = steering.rx.conj()[:, :, None] * steering.tx.conj()[:, None]
        ramp = np.exp(-1j * frequencies[DELAY] * tones)
        here, before, after = self.of_channel(patterns[:, None] * ramp[:, None, None])

        by_delay = (-1j * tones[:, None] * here.reshape(len(tones), -1)).ravel()
        by_direction = (after - before) / (2 * step)
        vectors = self.whitened(np.array([here, by_delay, by_direction]))
        vectors /= np.linalg.norm(vectors[0]) + TINY
        vectors[1:] = without_unit(vectors[1:], vectors[0])
        return vectors

    def refine(self, frames: Array, start: Array, others: Array, noise: float) -> Place:
        """The likeliest target near `start` in (frames, values), beside (others, values) at any velocity."""
        return PlaceRefiner(self._aperture, frames, self.target, others, noise).refine(start)
