"""Leakage and static clutter: fitting them, and using them as a reference for the radio's own phase.

`cross` is (frames, carriers, rx antennas, antennas) and `gram` (frames, carriers, antennas, antennas).
"""

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.virtual_array import VirtualArray

# An echo that moves varies a burst's gain as much as its phase. An oscillator varies only the phase.
_MOSTLY_PHASE, _STEADY_GAIN = 6.0, 3e-4
_LEAST_ALIGNED_FRAMES, _ALIKE_TERMS = 6, 7
_LEAKAGE_SHARE = 0.05
_ONE_SIDED, _NEARLY_ONE_SIDED = 0.15, 0.4


def static_channel(cross: Array, gram: Array) -> Array:
    """(carriers, rx antennas, antennas): the least-squares fit of a fixed channel."""
    return cross.sum(axis=0) @ np.linalg.pinv(gram.sum(axis=0), 1e-10, hermitian=True)


def without_static(cross: Array, gram: Array) -> Array:
    """Take the fit of a fixed channel out of the sums."""
    return cross - static_channel(cross, gram) @ gram


def with_bursts_aligned(array: VirtualArray, cross: Array, gram: Array, least_rad: float = 0) -> tuple[Array, bool]:
    """`cross` without each burst's common phase, and whether all of that is gone.

    Under `least_rad` rms it goes only at the Doppler shifts at which no target has a share in it.
    """
    present = np.flatnonzero(gram[..., 0, 0].real.any(axis=1))
    if len(present) < _LEAST_ALIGNED_FRAMES:
        return cross, False
    middle = present[len(present) // 2]
    static, gains = static_channel(cross[[middle]], gram[[middle]]), np.ones(len(cross), complex)
    for _ in range(2):
        square = static.swapaxes(1, 2) @ static.conj()
        matched, energies = (
            cross.reshape(len(cross), -1) @ static.conj().ravel(),
            gram.reshape(len(gram), -1) @ square.ravel(),
        )
        if not (matched[present].all() and energies[present].all()):
            return cross, False
        gains[present] = matched[present] / energies[present].real
        static = static_channel(cross / gains[:, None, None, None], gram)
    phases = np.unwrap(np.angle(gains[present]))
    at_zero_range = static.mean(axis=0)
    leakage = array.share_from_no_direction(at_zero_range) * squared_magnitude(at_zero_range).sum() * len(static)
    if leakage < _LEAKAGE_SHARE * squared_magnitude(static).sum():
        # Without leakage the echoes may be targets, whose steady turning is their velocity.
        phases -= np.polyval(np.polyfit(present, phases, 1), present)
    unsteadiness = np.var(np.log(np.abs(gains[present])))
    if unsteadiness > min(np.var(phases) / _MOSTLY_PHASE, _STEADY_GAIN):
        return cross, False
    if np.std(phases) < least_rad:
        gains[present] = np.exp(1j * _without_targets(phases, np.log(np.abs(gains[present]))))
        return cross / gains[:, None, None, None], False
    gains[present] = np.abs(gains[present]) * np.exp(1j * phases)
    return cross / gains[:, None, None, None], True


def _without_targets(phases: Array, log_gains: Array) -> Array:
    terms = fft.dct([phases, log_gains], norm="ortho")
    terms[:, 0] = 0
    of_phase, of_gain = ndimage.uniform_filter1d(terms**2, _ALIKE_TERMS)
    return fft.idct(terms[0] * (of_gain < _ONE_SIDED * of_phase), norm="ortho")


def chain_patterns(static: Array) -> Array:
    """(patterns, carriers, rx antennas, antennas): the static channel, and then each further chain's part in it."""
    rows, columns = np.eye(static.shape[1])[1:, None, :, None], np.eye(static.shape[2])[1:, None, None]
    return np.concatenate([static[None], rows * static, columns * static])


def chain_drift(spectrum: Array, patterns: Array) -> Array:
    """(velocities, values): the part of the spectrum that is the chains' drift, and no target.

    A phase or a gain is a real number, so its spectrum is the same on both sides of zero. A target's has one side.

    Args:
        spectrum: (velocities, values), in FFT order and with white noise.
        patterns: (patterns, values), from `chain_patterns`.
    """
    common = patterns[0] / (np.linalg.norm(patterns[0]) + 1e-30)
    groups = (common[None], patterns[1:] - np.outer(patterns[1:] @ common.conj(), common))
    split = [(each, *_phase_and_gain(spectrum, each)) for each in groups if len(each)]
    total = np.sum([powers for *_, powers in split], axis=0)
    # What all chains share is far noisier, and alone would make every target beside it look like drift.
    drift = np.zeros_like(spectrum)
    for each, parts, own in split:
        is_drift = (total[::-1] < _ONE_SIDED * total) & (own[::-1] < _NEARLY_ONE_SIDED * own)
        drift += (parts * is_drift[..., None]).sum(axis=0) @ each
    return drift


def _phase_and_gain(spectrum: Array, patterns: Array) -> tuple[Array, Array]:
    """The (2, velocities, patterns) spectra of the real and the imaginary amplitudes, and their powers."""
    overlaps = patterns @ patterns.conj().T
    both = spectrum @ patterns.conj().T @ np.linalg.pinv(overlaps, 1e-6, hermitian=True)
    mirrored = both[-np.arange(len(both))].conj()
    parts = np.array([both + mirrored, both - mirrored]) / 2
    return parts, ndimage.uniform_filter1d(((parts @ overlaps) * parts.conj()).real.sum(axis=2), 3, mode="wrap")
