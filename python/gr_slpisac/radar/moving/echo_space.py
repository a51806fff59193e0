"""An interval's echoes as vectors in white noise, in which a target at a given range and angle is one direction."""

from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.thresholds import OVERSAMPLING

_UNEXCITED = 1e-6
# Bounds the noise that dividing by a frame's own data adds.
_LOADING = 0.02
_STEP_BINS, _LARGEST_STEP_BINS, _SETTLED_BINS, _MOST_STEPS = 1e-3, 0.35, 1e-3, 8
# Another echo is fitted beside a target only where it has this much over the noise.
_PRESENT = 6.0


@dataclass(frozen=True, eq=False)
class Place:
    """A target's three frequencies, its energy, and the deviations of the last two. `vectors` are `target`'s."""

    frequencies: Array
    energy: float
    deviations: Array
    vectors: Array


class EchoSpace:
    """`mean_gram` is (carriers, antennas, antennas), the mean of X X^H over the frames that are present."""

    def __init__(self, aperture: Aperture, mean_gram: Array, frames_present: int) -> None:
        self._aperture, self._mean_gram, self._frames = aperture, mean_gram, frames_present
        self._distrusted = np.zeros((0, mean_gram[:, 0].size * aperture.config.num_rx_antennas), np.complex64)
        strengths, vectors = np.linalg.eigh(mean_gram)
        is_excited = strengths > _UNEXCITED * strengths.max() + 1e-300
        roots, adjoint = np.sqrt(np.where(is_excited, strengths, 1))[:, None], vectors.conj().swapaxes(1, 2)
        self._root, self._inverse_root = (
            (vectors * is_excited[:, None] * each) @ adjoint for each in (roots, 1 / roots)
        )

    def distrust(self, unit: Array, weight: float) -> None:
        """From now on, one direction counts only by this weight, because it has more noise than the rest."""
        self._distrusted = (np.sqrt(1 - weight) * unit)[None].astype(np.complex64)

    def whitened(self, vectors: Array) -> Array:
        """(rows, values), with that direction scaled down."""
        return vectors - vectors @ self._distrusted.conj().T @ self._distrusted

    def matched(self, cross: Array) -> Array:
        """(frames, values), as a matched filter weighs them: best against noise."""
        return (cross @ self._inverse_root).reshape(len(cross), -1)

    def with_flat_band(self) -> "EchoSpace":
        """The space in which all subcarriers count alike, so that an echo has only a plain band's range sidelobes."""
        used = self._mean_gram[:, 0, 0].real > 0
        return EchoSpace(self._aperture, used[:, None, None] * self._mean_gram[used].mean(axis=0), self._frames)

    def equalised(self, cross: Array, gram: Array) -> Array:
        """(frames, values), with each frame's own data divided out, so that strong echoes raise no floor."""
        own = self._inverse_root @ gram @ self._inverse_root + _LOADING * np.eye(gram.shape[-1])
        return (1 + _LOADING) * (cross @ self._inverse_root @ np.linalg.inv(own)).reshape(len(cross), -1)

    def of_channel(self, channels: Array) -> Array:
        """(..., values) from (..., carriers, rx antennas, antennas)."""
        return (channels @ self._root).reshape(*channels.shape[:-3], -1)

    def products(self, vectors: Array) -> Array:
        """(rows, carriers, elements), for the aperture, from (rows, values)."""
        pairs = vectors.reshape(len(vectors), len(self._root), -1, self._root.shape[-1])
        return self._aperture.array.combine(pairs @ self._root) * np.sqrt(self._frames)

    def profiles(self, vectors: Array) -> Array:
        """(directions, rows, ranges): each of (rows, values) along the unit vectors of the search grid."""
        return self._aperture.profiles(
            self._aperture.element_steps, OVERSAMPLING, self.products(self.whitened(vectors))
        )

    def target(self, frequencies: Array) -> Array:
        """(3, values): a target's unit vector, and how it changes across itself with its range and its direction."""
        aperture, step = self._aperture, _STEP_BINS * self._aperture.bins_rad[2]
        toward, back = (each.conj() for each in aperture.array.steering(frequencies[2] + np.array([0, -step, step])))
        tones = aperture.config.carrier_indices[:, None, None]
        here, before, after = self.of_channel(
            (back[:, :, None] * toward[:, None])[:, None] * np.exp(-1j * frequencies[1] * tones)
        )
        vectors = np.array(
            [here, (-1j * tones[:, 0] * here.reshape(len(tones), -1)).ravel(), (after - before) / (2 * step)]
        )
        vectors = self.whitened(vectors)
        vectors /= np.linalg.norm(vectors[0]) + 1e-300
        vectors[1:] -= np.outer(vectors[1:] @ vectors[0].conj(), vectors[0])
        return vectors

    def refine(self, frames: Array, start: Array, others: Array, noise: float) -> Place:
        """Climb to the likeliest target near `start` in (frames, values), beside (others, values) at any velocity."""
        bins_rad, frequencies, times = self._aperture.bins_rad, start.copy(), np.arange(len(frames))
        for _ in range(_MOST_STEPS):
            vectors, turns = self.target(frequencies), np.exp(1j * frequencies[0] * times)
            snapshot = turns.astype(frames.dtype) @ frames
            vectors = without(vectors, _present(snapshot, others, vectors, noise))
            norm = np.linalg.norm(vectors[0]) + 1e-12
            unit = vectors[0] / norm
            across = vectors[1:] - np.outer(vectors[1:] @ unit.conj(), unit)
            series = (frames @ unit.conj().astype(frames.dtype)) * turns
            output, first, second = (1j * times) ** np.arange(3)[:, None] @ series
            if not output:
                return Place(frequencies, 0.0, bins_rad[1:], self.target(frequencies))
            # Newton's method along the velocity, and Gauss-Newton along the other two.
            slopes = across * (output / norm) * bins_rad[1:, None]
            curvature = (slopes.conj() @ slopes.T).real + noise * np.eye(2)
            bend = max(-2 * (second / output - (first / output) ** 2).real * bins_rad[0] ** 2, 0.5)
            step_bins = np.append(
                2 * (first / output).real * bins_rad[0] / bend,
                np.linalg.solve(curvature, (slopes.conj() @ snapshot).real),
            )
            frequencies += np.clip(step_bins, -_LARGEST_STEP_BINS, _LARGEST_STEP_BINS) * bins_rad
            if np.abs(step_bins).max() < _SETTLED_BINS:
                break
        deviations = np.sqrt(noise / 2 * np.diag(np.linalg.inv(curvature))) * bins_rad[1:]
        return Place(frequencies, float(abs(output / norm) ** 2), deviations, self.target(frequencies))


def _present(snapshot: Array, others: Array, own: Array, noise: float) -> Array:
    """Those of `others` that the snapshot holds, beyond what a target near `own` explains."""
    if not len(others):
        return others
    aside = without(others, own)
    inverse = np.linalg.inv(aside @ aside.conj().T + 1e-3 * np.eye(len(others)))
    amplitudes = snapshot @ aside.conj().T @ inverse
    return others[squared_magnitude(amplitudes) > _PRESENT * noise * np.diag(inverse).real]


def without(vectors: Array, span: Array) -> Array:
    """What the rows of `vectors` have outside the rows of `span`."""
    if not len(span):
        return vectors
    return vectors - vectors @ span.conj().T @ np.linalg.pinv(span @ span.conj().T, 1e-9, hermitian=True) @ span
