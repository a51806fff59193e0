"""Referring a receiver's channel estimates to the paths that stand still.

A channel here is (snapshots, tones, paths), where a *path* is a pair of antennas. A delay is a phase slope, in radians
from one subcarrier to the next.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, derivative_factors
from gr_slpisac.radar.maps.chain_jumps import find_chains

# The first round has one snapshot as its reference, and the second the aligned mean of all.
_ROUNDS = 2
# A delay is first found to within 1/32 of a bin, well inside the parabola of its peak.
_COARSE_OVERSAMPLING = 16
# From there, each of Newton's steps at least doubles the digits.
_NEWTON_STEPS = 3
# A stray packet misses the static channel by this many times the median around it. Motion and noise stay well under.
_STRAY_OVER_NEIGHBOURS = 10.0
# That median is of so many snapshots, so up to four strays in a row are found.
_NEIGHBOURS = 9
# A snapshot that misses by less than this share of its power leaves no mark in a map.
_LEAST_STRAY_MISFIT = 1e-3


class Referred(NamedTuple):
    """A channel without each snapshot's own gain, phase and timing, nor the jumps of its chains.

    Attributes:
        channel: (snapshots, tones, paths). The static paths have a mean power of 1, and the strongest has no delay.
        is_stray: (snapshots,), for those that are empty or unlike their neighbours, as after a collision.
    """

    channel: Array
    is_stray: Array


def fft_size(tones: Array) -> int:
    """The least power of 2 that spans these subcarriers."""
    return 1 << int(np.ptp(tones)).bit_length()


def referred_to_static(channel: Array, tones: Array, window: Array, times_s: Array) -> Referred:
    """Align each snapshot to the paths that stand still.

    Args:
        channel: (snapshots, tones, paths).
        tones: (tones,), the subcarriers, counted from DC.
        window: (tones,), a taper, so that other paths' sidelobes do not bias the strongest one's delay.
        times_s: (snapshots,), in order.
    """
    is_empty = ~channel.any(axis=(1, 2))
    if is_empty.all():
        return Referred(channel, is_empty)
    gains, fitted_powers, misfit_powers = _fit_each_path(channel, _typical(channel[~is_empty]), tones)
    misfits = misfit_powers.sum(axis=1) / _nonzero(fitted_powers.sum(axis=1))
    is_stray = is_empty.copy()
    is_stray[~is_empty] = _are_stray(misfits[~is_empty])
    is_kept = ~is_stray
    # A gain is fitted to all the tones, which divides its noise by their number.
    noise_powers = misfit_powers[is_kept].sum(axis=0) / len(tones)
    noise_shares = (noise_powers + TINY) / (fitted_powers[is_kept].sum(axis=0) + TINY)
    chains = find_chains(_nonzero(gains[is_kept]), noise_shares, times_s[is_kept])
    steady = channel.astype(complex)
    steady[is_kept] /= chains.turns[:, None]

    reference = _typical(steady[is_kept])
    for _ in range(_ROUNDS):
        aligned = _aligned_to(reference, steady, tones, chains.membership)
        reference = aligned[is_kept].mean(axis=0)
    direct_delay = strongest_delays(reference[None] * window[:, None], tones)[0]
    static_rms = np.sqrt(max(squared_magnitude(reference).mean(), TINY))
    return Referred(aligned * np.exp(1j * direct_delay * tones)[:, None] / static_rms, is_stray)


def strongest_delays(channel: Array, tones: Array) -> Array:
    """(snapshots,): the delay at which each one's paths add up to the most power."""
    snapshots, _, paths = channel.shape
    size = _COARSE_OVERSAMPLING * fft_size(tones)
    padded = np.zeros((snapshots, size, paths), np.complex64)
    padded[:, tones] = channel
    delay_profiles = squared_magnitude(fft.ifft(padded, axis=1)).sum(axis=2)
    delays = 2 * np.pi * delay_profiles.argmax(axis=1) / size

    centred = tones - tones.mean()
    for _ in range(_NEWTON_STEPS):
        advanced = channel * np.exp(1j * np.outer(delays, centred))[..., None]
        total, first, second = np.moveaxis(derivative_factors(centred) @ advanced, 1, 0)
        # Half the first and the second derivative of the power.
        slope = (first * total.conj()).real.sum(axis=1)
        bend = (squared_magnitude(first) + (second * total.conj()).real).sum(axis=1)
        delays = delays - slope / np.minimum(bend, -TINY)
    return delays


def _typical(channel: Array) -> Array:
    """(tones, paths): the snapshot of median power, which is no outlier."""
    powers = squared_magnitude(channel).sum(axis=(1, 2))
    return channel[np.argsort(powers)[len(powers) // 2]]


def _aligned_to(reference: Array, channel: Array, tones: Array, membership: Array) -> Array:
    """Each snapshot, with the one delay and each group's complex gain that bring it nearest to the reference.

    The reference is (tones, paths), and the membership (paths, groups).
    """
    products = (channel * reference.conj()) @ membership
    advances = np.exp(1j * np.outer(strongest_delays(products, tones), tones))[..., None]
    gains = (products * advances).sum(axis=1) / _nonzero(squared_magnitude(reference).sum(axis=0) @ membership)
    return channel * advances / _nonzero(gains @ membership.T)[:, None]


def _fit_each_path(channel: Array, reference: Array, tones: Array) -> tuple[Array, Array, Array]:
    """Each path's own gain against the static channel, the power that it explains, and the power that it misses.

    All are (snapshots, paths). No chain's jump can spoil this fit, which starts from a (tones, paths) reference.
    """
    delays = strongest_delays(channel * reference.conj(), tones)
    timed = channel * np.exp(1j * np.outer(delays, tones))[..., None]
    phases_rad = np.angle((timed * reference.conj()).sum(axis=1))
    static = (timed * np.exp(-1j * phases_rad)[:, None]).mean(axis=0)
    static_energies = squared_magnitude(static).sum(axis=0)
    gains = (timed * static.conj()).sum(axis=1) / _nonzero(static_energies)
    misfit_powers = squared_magnitude(timed - gains[:, None] * static).sum(axis=1)
    return gains, squared_magnitude(gains) * static_energies, misfit_powers


def _are_stray(misfits: Array) -> Array:
    """(snapshots,), from the share of each one's power that is unlike the static channel."""
    usual = ndimage.median_filter(misfits, _NEIGHBOURS, mode="mirror")
    return misfits > np.maximum(_STRAY_OVER_NEIGHBOURS * usual, _LEAST_STRAY_MISFIT)


def _nonzero(gains: Array) -> Array:
    """With 1 for 0, so that dividing leaves an empty snapshot empty."""
    return np.where(gains == 0, 1, gains)
