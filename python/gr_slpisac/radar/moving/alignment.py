"""Taking out each burst's common phase, with the leakage and the clutter as the reference."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.virtual_array import VirtualArray
from gr_slpisac.radar.moving.clutter import frames_present, static_channel
from gr_slpisac.radar.moving.drift import MIRROR_SHARE

# An echo that moves varies a burst's gain as much as its phase, and an oscillator only the phase. So changes are the
# oscillator's if the phase has this many times the gain's variance. Tuned.
MOSTLY_PHASE = 6.0
# And if the gain's variance is under this, in squared nepers: 0.15 dB rms. Tuned.
_STEADY_GAIN = 3e-4
# Fewer bursts give no variances to judge that by.
_LEAST_BURSTS = 6
# The first round has one burst as its reference, and the second the aligned mean of all.
_ROUNDS = 2
# There is leakage if no direction explains this share of the static echoes. Tuned.
_LEAKAGE_SHARE = 0.05
# The spectra of the phase and the gain are compared over this many terms, each half a velocity bin. Tuned.
_SMOOTHED_TERMS = 7


class AlignedBursts(NamedTuple):
    """`cross` without each burst's common phase; whether all of that is gone; and the (frames,) factors for it."""

    cross: Array
    is_aligned: bool
    factors: Array


class _Reference(NamedTuple):
    """The (carriers, rx antennas, antennas) static channel, and its (present,) complex gain in each burst."""

    static: Array
    gains: Array


def with_bursts_aligned(array: VirtualArray, cross: Array, gram: Array, least_rad: float = 0) -> AlignedBursts:
    """Scale each burst onto the static echoes, if the oscillators are what makes it differ from them.

    Args:
        array: The virtual array, which tells leakage from echoes.
        cross: (frames, carriers, rx antennas, antennas).
        gram: (frames, carriers, antennas, antennas).
        least_rad: A phase of less than this rms goes only at the Doppler shifts at which no target has a share in it.
    """
    untouched = AlignedBursts(cross, is_aligned=False, factors=np.ones(len(cross)))
    present = np.flatnonzero(frames_present(gram))
    if len(present) < _LEAST_BURSTS:
        return untouched
    reference = _fit_reference(cross, gram, present)
    if reference is None:
        return untouched

    gains = reference.gains
    phases = np.unwrap(np.angle(gains))
    log_gains = np.log(np.abs(gains))
    if not _has_leakage(array, reference.static):
        # The echoes may then be targets, whose steady turning is their velocity.
        phases -= np.polyval(np.polyfit(present, phases, 1), present)

    if np.var(log_gains) > min(np.var(phases) / MOSTLY_PHASE, _STEADY_GAIN):
        return untouched
    if np.std(phases) < least_rad:
        turns = np.exp(1j * _without_targets(phases, log_gains))
        return _divided(cross, present, turns, is_aligned=False)
    return _divided(cross, present, np.abs(gains) * np.exp(1j * phases), is_aligned=True)


def _fit_reference(cross: Array, gram: Array, present: Array) -> _Reference | None:
    """Fit the static channel and each burst's gain by turns. None if a burst holds nothing of that channel."""
    middle = present[len(present) // 2]
    static = static_channel(cross[[middle]], gram[[middle]])
    for _ in range(_ROUNDS):
        static_square = static.swapaxes(1, 2) @ static.conj()
        matched = (cross.reshape(len(cross), -1) @ static.conj().ravel())[present]
        energies = (gram.reshape(len(gram), -1) @ static_square.ravel())[present]
        if not (matched.all() and energies.all()):
            return None
        gains = matched / energies.real
        static = static_channel(_divided(cross, present, gains, is_aligned=True).cross, gram)
    return _Reference(static, gains)


def _divided(cross: Array, present: Array, gains: Array, is_aligned: bool) -> AlignedBursts:
    """`cross`, with each frame that is present divided by its gain."""
    factors = np.ones(len(cross), complex)
    factors[present] = 1 / gains
    return AlignedBursts(cross * factors[:, None, None, None], is_aligned, factors)


def _has_leakage(array: VirtualArray, static: Array) -> bool:
    at_zero_range = static.mean(axis=0)
    undirected = array.share_from_no_direction(at_zero_range)
    leakage_power = undirected * squared_magnitude(at_zero_range).sum() * len(static)
    return bool(leakage_power >= _LEAKAGE_SHARE * squared_magnitude(static).sum())


def _without_targets(phases: Array, log_gains: Array) -> Array:
    """(present,): the phases, at only those rates of change at which the gain holds still."""
    # A cosine transform, since a wandering phase does not end where it began.
    terms = fft.dct([phases, log_gains], norm="ortho")
    terms[:, 0] = 0
    phase_power, gain_power = ndimage.uniform_filter1d(terms**2, _SMOOTHED_TERMS)
    is_oscillators = gain_power < MIRROR_SHARE * phase_power
    return fft.idct(np.where(is_oscillators, terms[0], 0), norm="ortho")
