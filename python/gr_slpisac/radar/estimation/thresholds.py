"""The noise of a search over velocity, range and angle, and the threshold over it."""

import math
from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array

OVERSAMPLING = 2
# A peak between the points of the search grid loses up to this much there.
GRID_LOSS = 0.6
_SIDELOBES, _OVER_OTHER_DIRECTIONS = 6.0, 2.0
_LEAST_CELLS, _MOST_CELLS, _SIGNIFICANT = 8, 64, 4.0


def detection_threshold(false_alarm_probability: float, densities: Sequence[float]) -> float:
    """Over the noise, so that a cell holds a false peak with this probability.

    A peak is sought between the cells too, which finds several for each independent one. `densities` has an entry for
    each axis that is searched: 1 for an even aperture, and less for a tapered one.
    """
    threshold = plain = -math.log(false_alarm_probability)
    for _ in range(3):
        # Rice's formula, for the crossings of a level by the envelope of noise.
        threshold = plain + sum(max(math.log(each * math.sqrt(math.pi * threshold / 3)), 0) for each in densities)
    return threshold


def noise_power(power: Array, has_limbs: bool = False) -> Array:
    """The noise in each cell of an oversampled (directions, velocities, ranges) map; it broadcasts against that.

    It is each direction's median, which targets barely move. A velocity or a range that is clearly noisier has its
    own: phase noise lies along the ranges of strong echoes, and what they leave uncancelled along their velocities.
    With `has_limbs`, a range is noisy only if most directions agree: limbs too may fill every velocity, but from one.
    """
    cells = power[:, ::OVERSAMPLING, ::OVERSAMPLING]
    by_direction = _median(cells.reshape(len(power), -1), 1)
    # A median of few cells is uncertain, and one that comes out low would let noise through.
    noise = usual = np.maximum(by_direction, np.median(by_direction))[:, :, None] + 1e-300
    for axis in (1, 2):
        if (count := cells.shape[axis]) >= _LEAST_CELLS:
            step = OVERSAMPLING * -(-count // _MOST_CELLS)
            line = power[:, ::step] if axis == 1 else power[:, :, ::step]
            # A target's own sidelobes are no noise.
            own = _median(line, axis) - _SIDELOBES / count**2 * power.max(axis, keepdims=True)
            if has_limbs and axis == 1:
                own = np.minimum(own, _OVER_OTHER_DIRECTIONS * np.median(own, axis=0))
            spread = 1 / math.log(2) / math.sqrt(min(count, _MOST_CELLS))
            noise = np.maximum(noise, own * (1 + spread) * (own > (1 + _SIGNIFICANT * spread) * usual))
    return noise


def _median(values: Array, axis: int) -> Array:
    """Scaled to the mean of noise."""
    half = values.shape[axis] // 2
    return np.partition(values, half, axis).take([half], axis).astype(float) / math.log(2)
