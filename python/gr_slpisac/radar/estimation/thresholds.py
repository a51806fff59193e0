"""The noise of a search over velocity, range and angle, and the threshold over it."""

import math
from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.estimation.grid import SearchGrid, whole_bins
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING

# The share of a peak's power that the nearest cell shows at worst. A quarter of a bin off, that is 0.81 along each of
# range and velocity, and 0.9 along the tapered angle.
GRID_LOSS = 0.6
# The median of noise's power, which is exponential, over its mean.
MEDIAN_OVER_MEAN = math.log(2)

# The threshold enters its own equation only through a logarithm, so a few rounds settle it.
_THRESHOLD_ROUNDS = 3
# The axes of a map.
_VELOCITY_AXIS = 1
_RANGE_AXIS = 2
# A line of fewer bins has no median worth having.
_LEAST_LINE_BINS = 8
# More would take time, and hardly improve it.
_MOST_LINE_BINS = 64
# Along a line of n bins, a peak's sidelobes look like noise of up to 2.9 / n^2 of it. About twice that is discounted.
_PEAK_SIDELOBES = 6.0
# Those from missing frames are nearly level, so they look like noise of 1 / ln 2 times their mean. More is discounted.
_GAP_SIDELOBES = 2.0
# A line is noisier than usual if it is so by this many standard deviations of its estimate.
_SIGNIFICANT_DEVIATIONS = 4.0
# With limbs about, a range has at most this many times the noise that its median direction has. Tuned.
_OVER_OTHER_DIRECTIONS = 2.0


def detection_threshold(false_alarm_probability: float, densities: Sequence[float]) -> float:
    """Over the noise, so that a cell holds a false peak with this probability.

    A peak is sought between the cells too, which finds several for each independent one.

    Args:
        false_alarm_probability: For each cell of one bin along every axis.
        densities: An entry for each axis that is searched: 1 for an even aperture, and less for a tapered one.
    """
    of_one_sample = -math.log(false_alarm_probability)
    threshold = of_one_sample
    for _ in range(_THRESHOLD_ROUNDS):
        # Rice's formula, for the crossings of a level by the envelope of noise.
        chances_per_bin = [density * math.sqrt(math.pi * threshold / 3) for density in densities]
        threshold = of_one_sample + sum(math.log(max(chances, 1)) for chances in chances_per_bin)
    return threshold


def noise_power(power: Array, has_limbs: bool = False, gap_sidelobes: float = 0.0) -> Array:
    """The noise in each cell of a map.

    It is each direction's median, which targets barely move. A velocity or a range that is clearly noisier has its
    own: phase noise lies along the ranges of strong echoes, and what they leave uncancelled along their velocities.

    Args:
        power: The (directions, velocities, ranges) map.
        has_limbs: A range is noisy only if most directions agree. Limbs too may fill every velocity, but from one.
        gap_sidelobes: The mean share of a peak that missing frames spread to each other velocity. That is no noise.

    Returns:
        An array that broadcasts against the map.
    """
    cells = whole_bins(power)
    by_direction = _mean_from_median(cells.reshape(len(power), -1), axis=1)
    # A median of few cells is uncertain, and one that comes out low would let noise through.
    usual = np.maximum(by_direction, np.median(by_direction))[:, :, None] + TINY
    noise = usual
    for axis in (_VELOCITY_AXIS, _RANGE_AXIS):
        num_bins = cells.shape[axis]
        if num_bins < _LEAST_LINE_BINS:
            continue
        sidelobe_share = _PEAK_SIDELOBES / num_bins**2
        if axis == _VELOCITY_AXIS:
            sidelobe_share += _GAP_SIDELOBES * gap_sidelobes
        of_lines = _noise_along(power, axis, num_bins, sidelobe_share)
        if has_limbs and axis == _VELOCITY_AXIS:
            of_lines = np.minimum(of_lines, _OVER_OTHER_DIRECTIONS * np.median(of_lines, axis=0))
        relative_deviation = 1 / MEDIAN_OVER_MEAN / math.sqrt(min(num_bins, _MOST_LINE_BINS))
        is_noisier = of_lines > (1 + _SIGNIFICANT_DEVIATIONS * relative_deviation) * usual
        with_margin = of_lines * (1 + relative_deviation)
        noise = np.maximum(noise, np.where(is_noisier, with_margin, 0))
    return noise


def noise_at(grid: SearchGrid, noise: Array, frequencies: Array) -> float:
    """What `noise_power` gave for the cell of these frequencies."""
    map_shape = (len(grid.element_steps), OVERSAMPLING * grid.num_snapshots, OVERSAMPLING * grid.config.num_carriers)
    return float(np.broadcast_to(noise, map_shape)[grid.cell_of(frequencies)])


def usual_noise(aperture: SearchGrid, noise: Array, frequencies: Array) -> float:
    """The same for their direction, apart from the ranges and velocities that have more."""
    return float(noise[aperture.cell_of(frequencies).direction].min())


def _noise_along(power: Array, axis: int, num_bins: int, sidelobe_share: float) -> Array:
    """The noise of each line of a map along one axis, which keeps a length of 1, less this share of its peak."""
    stride = OVERSAMPLING * math.ceil(num_bins / _MOST_LINE_BINS)
    samples = power[:, ::stride] if axis == _VELOCITY_AXIS else power[:, :, ::stride]
    sidelobes = sidelobe_share * power.max(axis, keepdims=True)
    return _mean_from_median(samples, axis) - sidelobes


def _mean_from_median(powers: Array, axis: int) -> Array:
    """The mean of the noise among these powers, along an axis that keeps a length of 1."""
    half = powers.shape[axis] // 2
    median = np.partition(powers, half, axis).take([half], axis)
    return median.astype(float) / MEDIAN_OVER_MEAN
