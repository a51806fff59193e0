"""Telling the jumps of a card's RF chains from motion.

From one packet to the next, a chain's PLL may turn its phase and its AGC may step its gain. Either multiplies all of
that chain's paths alike, and so shows in the ratio of two paths' gains. Motion near the direct path shows there too,
but it goes round in circles, and smoothly.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gr_slpisac.arrays import Array, mean_power, squared_magnitude

# The least change of a ratio that counts, in nepers and radians: 0.4 dB, or 2.6 degrees. Tuned.
_LEAST_JUMP = 0.045
# A scatter must also have this many times the variance that noise would give. Tuned.
_SCATTER_OVER_NOISE = 10.0
# And it must correlate no more than this from one snapshot to the next, as motion would. Tuned.
_MOST_SCATTER_CORRELATION = 0.6
# The turns of phase from one snapshot to the next that are tried for that. The nearest is 6 degrees off at most.
_TURNS_RAD = np.linspace(-np.pi, np.pi, 33)
# On a circle, no change of phase exceeds the range of the gain, nor the other way round. This leaves room for noise.
_JUMP_OVER_CIRCLE = 2.0
# That holds for small circles. This range is that of an echo 12 dB under its path; a stronger one may wind round 0.
_WIDEST_CIRCLE = 0.5
# A lone jump is this many times the median change around it, which noise hardly ever is.
_JUMP_OVER_NEIGHBOURS = 6.0
# Under this many times the motion's deviation, a jump does less harm than losing that motion would. Tuned.
_JUMP_OVER_MOTION = 1.5
# The median is of so many changes: enough to be steady, and few enough to follow a walker who sets off.
_NEIGHBOURS = 9
# Fewer have no change with a neighbour on either side.
_LEAST_BURSTS = 4


class Chains(NamedTuple):
    """The paths in groups, none of which jumps within itself once its quarter turns are undone.

    Attributes:
        membership: (paths, groups), with a 1 for each path's group.
        turns: (snapshots, paths), the power of j by which each path has jumped against its group.
    """

    membership: Array
    turns: Array


def find_chains(gains: Array, noise_shares: Array, times_s: Array) -> Chains:
    """Group the paths. Without any jump there is one group.

    Args:
        gains: (snapshots, paths), each path's complex gain against its static channel.
        noise_shares: (paths,), the variance of those gains from noise, relative to their power.
        times_s: (snapshots,), in order.
    """
    gaps_s = np.diff(times_s)
    turns = np.ones_like(gains)
    groups = []
    left = np.argsort(noise_shares).tolist()
    while left:
        clearest, *others = left
        group = [clearest]
        for path in others:
            ratios = gains[:, path] / gains[:, clearest]
            noise_share = noise_shares[path] + noise_shares[clearest]
            if _jumps(ratios, noise_share, gaps_s):
                # Undoing exact turns keeps the motion that a gain of the chain's own would take with it.
                quarter_turns = _quarter_turns(ratios)
                if _jumps(ratios / quarter_turns, noise_share, gaps_s):
                    continue
                turns[:, path] = quarter_turns
            group.append(path)
        groups.append(np.isin(np.arange(gains.shape[1]), group))
        left = [path for path in left if path not in group]
    return Chains(np.transpose(groups).astype(float), turns)


def _quarter_turns(ratios: Array) -> Array:
    """(snapshots,): the nearest powers of j, once the fourth power has shown the phase that they start from."""
    phases_rad = np.angle(ratios)
    start_rad = np.angle(np.exp(4j * phases_rad).sum()) / 4
    return 1j ** np.rint((phases_rad - start_rad) / (np.pi / 2))


def _jumps(ratios: Array, noise_share: float, gaps_s: Array) -> bool:
    """Whether the (snapshots,) ratios of two paths' gains change as no motion would."""
    if not gaps_s.any():
        return False
    # Motion that fades the divisor makes spikes, so a jump must show whichever path is divided by the other.
    return _leaves_circle(ratios) or all(_is_rough(each, noise_share, gaps_s) for each in (ratios, 1 / ratios))


def _leaves_circle(ratios: Array) -> bool:
    """The phase jumps while the gain stays, or the gain while the phase stays."""
    # The logarithm has the gain in nepers as its real part, and the phase in radians as its imaginary part.
    logs = np.log(ratios * np.exp(-1j * np.angle(ratios.sum())))
    changes = np.log(ratios[1:] / ratios[:-1])
    for jumping, staying in ((changes.imag, logs.real), (changes.real, logs.imag)):
        width = np.ptp(staying)
        if width < _WIDEST_CIRCLE and np.abs(jumping).max() > max(_JUMP_OVER_CIRCLE * width, _LEAST_JUMP):
            return True
    return False


def _is_rough(ratios: Array, noise_share: float, gaps_s: Array) -> bool:
    deviations = (ratios - ratios.mean()) / np.sqrt(mean_power(ratios))
    if _has_lone_jump(deviations, gaps_s) or _scatters(deviations, noise_share, gaps_s):
        return True
    # A jump between two bursts stands out only among the changes between the others.
    starts_burst = gaps_s > gaps_s.mean() / 2
    if starts_burst.all() or starts_burst.sum() < _LEAST_BURSTS:
        return False
    return _has_lone_jump(deviations[1:][starts_burst], np.diff(np.cumsum(gaps_s)[starts_burst]))


def _has_lone_jump(deviations: Array, gaps_s: Array) -> bool:
    changes = np.diff(deviations)
    sizes = np.abs(changes)
    usual_sizes = ndimage.median_filter(sizes, _NEIGHBOURS, mode="mirror")
    usual_gaps_s = ndimage.median_filter(gaps_s, _NEIGHBOURS, mode="mirror")
    # Motion gets further in a longer gap.
    is_lone = sizes * usual_gaps_s > _JUMP_OVER_NEIGHBOURS * usual_sizes * np.maximum(gaps_s, usual_gaps_s)
    # Jumps that were not found add up in what is left, so the motion is at most the lesser of the two.
    motion = min(np.cumsum(np.where(is_lone, 0, changes)).std(), deviations.std())
    return bool((sizes[is_lone] > max(_JUMP_OVER_MOTION * motion, _LEAST_JUMP)).any())


def _scatters(deviations: Array, noise_share: float, gaps_s: Array) -> bool:
    """No Doppler shift predicts each snapshot from the one before."""
    powers = squared_magnitude(deviations)
    if powers.mean() < max(_LEAST_JUMP**2, _SCATTER_OVER_NOISE * noise_share):
        return False
    gaps_in_steps = gaps_s / gaps_s.mean()
    # Packets of one burst agree with each other even if the chain jumps between bursts, so they count for little.
    weights = np.minimum(gaps_in_steps, 1)
    products = weights * deviations[1:] * deviations[:-1].conj()
    predicted = np.abs(np.exp(-1j * np.outer(_TURNS_RAD, gaps_in_steps)) @ products).max()
    power = weights @ (powers[1:] + powers[:-1]) / 2
    return bool(predicted < _MOST_SCATTER_CORRELATION * power)
