"""Telling the drift of the RF chains from targets, and bounding what it leaves.

A chain's phase or gain is a real number, so its Doppler spectrum is the same on both sides of zero. A target's has one
side, which shows as a change of phase and an equal change of gain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import gram_inverse, without_unit

# A change of phase is drift if the change of gain beside it has less than this share of its power, and the other way
# round. Tuned. A target that weak goes unnoticed, so this also bounds the mirror image that removing drift makes of it.
MIRROR_SHARE = 0.15
# The same for one group of patterns by itself, which has fewer terms to average. Tuned.
_GROUP_MIRROR_SHARE = 0.4
# Powers are averaged over a cell and its two neighbours in velocity.
_SMOOTHED_CELLS = 3
# A Hann window's main lobe and that smoothing reach so many cells.
_EDGE_CELLS = 5
# A combination of patterns with less than this share of the strongest one's energy is not fitted.
_PATTERN_TOLERANCE = 1e-6
# Keeps a unit vector finite, in single precision too, where there are no static echoes.
_LEAST_NORM = 1e-30

# Of the static echoes, drift may leave this share (-85 dB) next to zero velocity. Tuned.
_STATIC_SHARE = 3e-9
# That is halved this far from zero. Tuned.
_STATIC_CORNER_BINS = 1.5
# Beyond, it falls as a Hann window's sidelobes do: with the sixth power.
_STATIC_ROLL_OFF = 6
# Mirror images are allowed for out to the cells at 3.5 bins from zero. Tuned.
SLOW_BINS = 3.6


@dataclass(frozen=True, eq=False)
class _Changes:
    """How the amplitudes of a group of patterns change.

    Attributes:
        patterns: (patterns, values).
        spectra: (2, velocities, patterns), of the amplitudes' real parts (gain) and imaginary parts (phase).
        powers: (2, velocities), the smoothed power of each kind.
    """

    patterns: Array
    spectra: Array
    powers: Array


def chain_patterns(static: Array) -> Array:
    """(patterns, carriers, rx antennas, antennas): the static channel, and then each further chain's part in it."""
    _, receivers, transmitters = static.shape
    each_receiver = np.eye(receivers)[1:, None, :, None]
    each_transmitter = np.eye(transmitters)[1:, None, None]
    return np.concatenate([static[None], each_receiver * static, each_transmitter * static])


def with_delay_pattern(patterns: Array, tones_rad: Array) -> Array:
    """`chain_patterns`, and last how the static channel changes with its delay, for (carriers,) turns in a sample."""
    return np.concatenate([patterns, -1j * tones_rad[:, None, None] * patterns[:1]])


def chain_drift(spectrum: Array, patterns: Array) -> Array:
    """(velocities, values): the part of the spectrum that is the chains' drift, and no target.

    Args:
        spectrum: (velocities, values), in FFT order and with white noise.
        patterns: (patterns, values), from `chain_patterns`.
    """
    common = patterns[0] / (np.linalg.norm(patterns[0]) + _LEAST_NORM)
    groups = [_changes_of(spectrum, common[None])]
    if len(patterns) > 1:
        groups.append(_changes_of(spectrum, without_unit(patterns[1:], common)))

    total_powers = np.sum([group.powers for group in groups], axis=0)
    is_drift_in_total = _dominates(total_powers, MIRROR_SHARE)
    # Both sides of zero meet again at the highest velocity, so there a target is its own mirror image.
    from_edge = np.abs(np.arange(len(spectrum)) - len(spectrum) / 2)
    is_drift_in_total[:, from_edge < _EDGE_CELLS] &= is_drift_in_total[:, from_edge == _EDGE_CELLS].all(axis=1)[:, None]
    drift = np.zeros_like(spectrum)
    for group in groups:
        # What all chains share is far noisier, and alone would make every target beside it look like drift.
        is_drift = is_drift_in_total & _dominates(group.powers, _GROUP_MIRROR_SHARE)
        amplitudes = np.where(is_drift[..., None], group.spectra, 0).sum(axis=0)
        drift += amplitudes @ group.patterns
    return drift


def static_residue(static_power: Array, num_frames: int, doppler_bins: Array) -> Array:
    """(velocities, ranges): what slow drift may leave of the static echoes.

    Args:
        static_power: (1, ranges), their power in one frame, in the strongest direction.
        num_frames: The frames that are present.
        doppler_bins: (velocities,), signed.
    """
    at_zero_velocity = _STATIC_SHARE * num_frames * static_power
    return at_zero_velocity / (1 + (doppler_bins[:, None] / _STATIC_CORNER_BINS) ** _STATIC_ROLL_OFF)


def mirrored(spectrum: Array) -> Array:
    """A (velocities, ...) spectrum in FFT order, at the opposite velocities."""
    return spectrum[-np.arange(len(spectrum))]


def _changes_of(spectrum: Array, patterns: Array) -> _Changes:
    overlaps = patterns @ patterns.conj().T
    amplitudes = spectrum @ patterns.conj().T @ gram_inverse(overlaps, _PATTERN_TOLERANCE)
    # The spectrum of a series' conjugate is the conjugate of its mirrored spectrum.
    of_conjugate = mirrored(amplitudes).conj()
    spectra = np.array([amplitudes + of_conjugate, amplitudes - of_conjugate]) / 2
    powers = ((spectra @ overlaps) * spectra.conj()).real.sum(axis=2)
    return _Changes(patterns, spectra, ndimage.uniform_filter1d(powers, _SMOOTHED_CELLS, mode="wrap"))


def _dominates(powers: Array, share: float) -> Array:
    """(2, velocities): whether the other kind of change has less than this share of each kind's power."""
    of_other_kind = powers[::-1]
    return of_other_kind < share * powers
