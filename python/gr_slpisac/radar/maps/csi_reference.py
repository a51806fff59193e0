"""Referring a receiver's channel estimates to the paths that stand still.

A channel here is (snapshots, tones, paths), where a *path* is a pair of antennas. A delay is a phase slope, in radians
from one subcarrier to the next.
"""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, derivative_factors

# The first round has one snapshot as its reference, and the second the aligned mean of all.
_ROUNDS = 2
# A delay is first found to within 1/32 of a bin, well inside the parabola of its peak.
_COARSE_OVERSAMPLING = 16
# From there, each of Newton's steps at least doubles the digits.
_NEWTON_STEPS = 3
# Gains count as stepping if their variance is at least this (0.27 dB rms). Tuned.
_LEAST_STEP_VARIANCE = 1e-3
# It must also be this many times what noise would give. Tuned.
_STEPS_OVER_NOISE = 10.0
# And they must correlate no more than this from one snapshot to the next, as motion would. Tuned.
_MOST_STEP_CORRELATION = 0.6


def fft_size(tones: Array) -> int:
    """The least power of 2 that spans these subcarriers."""
    return 1 << int(np.ptp(tones)).bit_length()


def referred_to_static(channel: Array, tones: Array, window: Array) -> Array:
    """The channel without each snapshot's own gain, phase and timing.

    The static paths then have a mean power of 1, and the strongest of them no delay.

    Args:
        channel: (snapshots, tones, paths).
        tones: (tones,), the subcarriers, counted from DC.
        window: (tones,), a taper, so that other paths' sidelobes do not bias the strongest one's delay.
    """
    powers = squared_magnitude(channel).sum(axis=(1, 2))
    # The snapshot of median power is no outlier.
    reference = channel[np.argsort(powers)[len(powers) // 2]]
    for _ in range(_ROUNDS):
        aligned = _without_gain_steps(_aligned_to(reference, channel, tones))
        reference = aligned.mean(axis=0)
    direct_delay = strongest_delays(reference[None] * window[:, None], tones)[0]
    static_rms = np.sqrt(max(squared_magnitude(reference).mean(), TINY))
    return aligned * np.exp(1j * direct_delay * tones)[:, None] / static_rms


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


def _aligned_to(reference: Array, channel: Array, tones: Array) -> Array:
    """Each snapshot, with the one delay and complex gain that bring it nearest to the (tones, paths) reference."""
    products = (channel * reference.conj()).sum(axis=2)
    advances = np.exp(1j * np.outer(strongest_delays(products[..., None], tones), tones))
    gains = (products * advances).sum(axis=1) / max(squared_magnitude(reference).sum(), TINY)
    return channel * (advances / _nonzero(gains)[:, None])[..., None]


def _without_gain_steps(channel: Array) -> Array:
    """A card's AGC steps each antenna's gain apart. Nearby motion does so too, but smoothly, and stays."""
    static = channel.mean(axis=0)
    static_energies = squared_magnitude(static).sum(axis=0) + TINY
    # (snapshots, paths)
    gains = (channel * static.conj()).sum(axis=1) / static_energies
    changes = (gains - 1) * np.sqrt(static_energies)

    change_power = squared_magnitude(changes).mean()
    noise_power = squared_magnitude(channel - gains[:, None] * static).mean()
    is_small = change_power < max(_LEAST_STEP_VARIANCE * static_energies.mean(), _STEPS_OVER_NOISE * noise_power)
    lag_product = abs(np.vdot(changes[1:], changes[:-1])) / changes.size
    is_smooth = lag_product > _MOST_STEP_CORRELATION * change_power
    if is_small or is_smooth:
        return channel
    return channel / _nonzero(gains)[:, None]


def _nonzero(gains: Array) -> Array:
    """With 1 for 0, so that dividing leaves an empty snapshot empty."""
    return np.where(gains == 0, 1, gains)
