"""How noisy each burst is, and between which of them the radio jumped."""

import math

import numpy as np
from scipy import linalg

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.bursts.comparison import Comparison
from gr_slpisac.radar.bursts.novelty import novelty_of_twins, own_energies
from gr_slpisac.radar.estimation.algebra import TINY

# Up to this many times the usual noise, a burst counts in full: a lower weight would cost more in Doppler sidelobes.
_NOISY = 3.0
# So many standard deviations of the noise's estimate are allowed beyond that.
_DEVIATIONS = 6.0
# The others predict a strong mover only to this share (-30 dB), so less than that is no sign of a fault. Tuned.
_UNPREDICTED_SHARE = 1e-3
# What a burst did not sound of a mover is missed too. That may be more than the mean share, by up to the antennas.
_OVER_LOST = 4.0
# And this share of the static echoes is rounding, since single precision holds to about -130 dB.
_ROUNDING_SHARE = 1e-12
# A burst in which the static echoes have less than this share of their usual amplitude never left the radio.
_LEAST_GAIN = 0.1
# A change from one burst to the next is a jump at this many times the median one's energy, in any direction.
_JUMP = 6.0
# Or where its share along the chains' patterns is this many times the median. Walkers reached 13 in 200 rooms.
_JUMP_OF_A_CHAIN = 20.0
# Of what movers leave, about this share lies along those patterns.
_PATTERNS_SHARE = 0.1
# Or, for slips that recur, where the delay changes by this many times its median change, and by this much.
_SLIP = 15.0
_LEAST_SLIP_SAMPLES = 0.05
# Every burst has its own timing if the median change is this many times what movers and noise could make it.
_OVER_MOVERS = 3.0
# Fewer changes than this have no median to stand out from.
_LEAST_CHANGES = 8


def relative_noise(comparison: Comparison) -> Array:
    """(bursts,): each one's noise over that of the quiet ones. It is 1 for those that are not clearly noisier."""
    energies = own_energies(comparison.residues, comparison.num_dimensions)
    # The lower quartile, since interference may hit most bursts.
    usual = _usual(energies, comparison.noise_gains, quantile=0.25) + _unpredicted_energies(comparison, energies)
    with np.errstate(over="ignore"):
        ratios = energies / (usual + TINY)
    least_ratio = _NOISY + _DEVIATIONS / math.sqrt(comparison.num_dimensions)
    ratios[ratios < least_ratio] = 1
    sizes = np.abs(comparison.gains)
    ratios[sizes < _LEAST_GAIN * middle(sizes)] = np.inf
    return ratios


def steady_runs(comparison: Comparison, kept: Array, noise: Array) -> list[Array]:
    """Split some bursts wherever the timing, a chain or the static echoes jumped.

    Args:
        comparison: Of all the bursts.
        kept: The indices of those to split, in order.
        noise: (bursts,), from `relative_noise`.
    """
    if comparison.static is None or len(kept) < 2:
        return [kept]
    jumps = _slips(comparison, kept)
    if len(kept) > _LEAST_CHANGES:
        jumps |= _other_jumps(comparison, kept, noise[kept])
    return np.split(kept, np.flatnonzero(jumps) + 1)


def _usual(energies: Array, noise_gains: Array, quantile: float = 0.5) -> Array:
    """What each of these energies would be without a fault.

    A precoder may send little in some combination of antennas for a while. Dividing by that raises the noise, but not
    what movers leave, so whichever of the two would give more is taken.
    """
    from_noise = noise_gains * np.quantile(energies / (noise_gains + TINY), quantile)
    return np.maximum(from_noise, np.quantile(energies, quantile))


def _unpredicted_energies(comparison: Comparison, novel_energies: Array | float = 0.0) -> Array:
    """(bursts,): what movers and rounding may leave in each. Its movers are what is not known to be novel."""
    energies = squared_magnitude(comparison.residues).sum(axis=1)
    # A walker's echo fades, but what it leaves need not.
    moving = np.maximum(energies - novel_energies, np.quantile(energies, 0.25))
    shares = _UNPREDICTED_SHARE + _OVER_LOST * comparison.lost_shares
    return shares * moving + _ROUNDING_SHARE * squared_magnitude(comparison.patterns[0]).sum()


def _slips(comparison: Comparison, kept: Array) -> Array:
    changes = np.abs(np.diff(comparison.delays_samples[kept]))
    # A mover sways the delay about as it does the gain, and by no more than its amplitude allows.
    static_energy, *_, slope_energy = squared_magnitude(comparison.patterns).sum(axis=1)
    left_energies = squared_magnitude(comparison.residues[kept]).sum(axis=1)
    moving_energies = (left_energies[1:] + left_energies[:-1]) / 2
    moving_energies += static_energy * np.diff(np.abs(comparison.gains[kept])) ** 2
    sways_samples = np.sqrt(moving_energies / (slope_energy + TINY))
    if middle(changes) > max(_OVER_MOVERS * middle(sways_samples), _LEAST_SLIP_SAMPLES):
        return np.ones(len(changes), bool)
    return changes > np.maximum(sways_samples, max(_SLIP * middle(changes), _LEAST_SLIP_SAMPLES))


def _other_jumps(comparison: Comparison, kept: Array, noise: Array) -> Array:
    patterns = comparison.patterns
    # The gain and the delay go back in. The common phase does not: `alignment` takes that from every burst.
    vectors = comparison.residues[kept] + np.outer(np.abs(comparison.gains[kept]), patterns[0])
    vectors += np.outer(comparison.delays_samples[kept], patterns[-1])
    changes = np.diff(vectors, axis=0)
    span = linalg.orth(patterns.T).T

    energies = np.empty(len(changes))
    shares = np.empty(len(changes))
    # Two changes in a row share a burst's noise, so every other one is taken.
    for first in (0, 1):
        energies[first::2], shares[first::2] = novelty_of_twins(changes[first::2], comparison.num_dimensions, span)
    # Across a burst that was left out, more changes of itself.
    energies /= (noise[1:] + noise[:-1]) / 2 * np.diff(kept) ** 2
    unpredicted = _unpredicted_energies(comparison)[kept]
    least_energy = unpredicted[1:] + unpredicted[:-1]
    gains = comparison.noise_gains[kept]
    gains = gains[1:] + gains[:-1]
    is_any_change = energies > _JUMP * (_usual(energies, gains) + least_energy)
    along_patterns = energies * shares
    is_chains_change = along_patterns > _JUMP_OF_A_CHAIN * (
        _usual(along_patterns, gains) + _PATTERNS_SHARE * least_energy
    )
    return is_any_change | is_chains_change
