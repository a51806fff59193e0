"""Which columns of a card's log hold a channel, and which subcarriers they are.

A channel here is (snapshots, columns, paths), with 0 for what was not measured.
"""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude

# Multipath lifts a tone by about 10 dB at most over the upper quartile of all. A card's filler may be far stronger.
_FILLER_OVER_QUARTILE = 100.0
# The step between the band's two edges must have this many times the power of that across DC, to tell them apart.
_EDGE_OVER_DC = 4.0
# Steps under this share of the channel's power are only rounding.
_LEAST_STEP = 1e-9


def is_filler(channel: Array) -> Array:
    """(columns,): true for the guard and DC tones of a whole FFT in which a card has left numbers of its own.

    Args:
        channel: (snapshots, columns, paths).
    """
    powers = squared_magnitude(channel).mean(axis=(0, 2))
    is_constant = (channel == channel[0]).all(axis=(0, 2)) & (powers > 0)
    # In a made-up channel that stands still, all are constant.
    if 2 * is_constant.sum() > np.count_nonzero(powers):
        is_constant[:] = False
    return is_constant | (powers > _FILLER_OVER_QUARTILE * np.quantile(powers[powers > 0], 0.75))


def whole_fft_is_centred(channel: Array) -> bool:
    """Whether a column for each subcarrier runs from the lowest up. Where nothing tells, it is in FFT order.

    Args:
        channel: (snapshots, subcarriers, paths).
    """
    middle = channel.shape[1] // 2
    in_middle, at_ends = _steps(channel, (middle - 1, middle + 1), (-1, 1))
    if _is_edge(at_ends, in_middle) or _is_edge(in_middle, at_ends):
        return at_ends > in_middle
    # Guard tones flank the band's edge, while an empty DC tone stands alone.
    is_empty = ~channel.any(axis=(0, 2))
    return bool(is_empty[[-1, 1, middle]].sum() > is_empty[[middle - 1, middle + 1, 0]].sum())


def halves_are_swapped(channel: Array) -> bool:
    """Whether the tones on either side of DC are clearly in FFT order, and do not run from the lowest up.

    Args:
        channel: (snapshots, tones, paths), without DC.
    """
    middle = channel.shape[1] // 2
    return _is_edge(*_steps(channel, (middle - 1, middle), (-1, 0)))


def from_bin_numbers(bins: Array, num_carriers: int) -> Array:
    """Some of the subcarriers, counted from DC. The wider of the gaps in the middle and at the ends is the guard band.

    Args:
        bins: (tones,), their places in a whole FFT, which may be centred.
        num_carriers: Its size.
    """
    is_upper = bins >= num_carriers / 2
    if not is_upper.all() and bins[is_upper].min() - bins[~is_upper].max() > num_carriers - np.ptp(bins):
        return np.where(is_upper, bins - num_carriers, bins)
    return bins - num_carriers // 2


def _is_edge(step: float, other_step: float) -> bool:
    """A channel runs on smoothly across DC, while from one edge of the band to the other it breaks off."""
    return step > _EDGE_OVER_DC * other_step + _LEAST_STEP


def _steps(channel: Array, *pairs: tuple[int, int]) -> list[float]:
    """How unlike each pair of columns is, if they lie two subcarriers apart: 0 for a mere delay, and 1 for noise."""
    slopes_rad = np.angle((channel[:, 1:] * channel[:, :-1].conj()).sum(axis=(1, 2)))
    steps = []
    for below, above in pairs:
        power = squared_magnitude(channel[:, [below, above]]).sum()
        expected = channel[:, below] * np.exp(2j * slopes_rad)[:, None]
        steps.append(float(squared_magnitude(channel[:, above] - expected).sum() / power) if power else 1.0)
    return steps
