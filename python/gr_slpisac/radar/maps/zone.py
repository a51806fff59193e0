"""A clean zone as the receiver sees it: where it lies in a map, and how to fill an empty DC subcarrier within it."""

import math
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.waveform import FrameConfig

# A column's floor is the median of many cells, so a factor of 4 (6 dB) between two floors is no accident of the noise.
_FLOOR_CONTRAST = 4.0
# Delays a quarter of a bin apart describe an echo that lies anywhere between them.
_DELAYS_PER_BIN = 4
# Such close delays are nearly dependent. This diagonal loading, relative to one echo's energy, bounds the weights.
_DIAGONAL_LOADING = 1e-3


def locate_zone(power: Array, zone_bins: float) -> tuple[float, float]:
    """The first and the last range bin within `zone_bins` of every strong echo. They may lie off the map's ends.

    An echo from beside the look has sidelobes but hardly a peak, so the zone is found by its low floor. Where noise
    hides that, it is taken to lie around the strongest peak.

    Args:
        power: (velocities, ranges).
        zone_bins: The zone's reach to either side of an echo, in range bins.
    """
    floors = np.median(power, axis=0)
    # Echoes that are as far apart as the zone allows leave this many columns clean, and a single echo twice as many.
    least_width = min(int(zone_bins) + 1, len(floors))
    most_width = int(2 * zone_bins) + 1
    first, zone_floor = _quietest_span(floors, least_width)
    stands_out = _FLOOR_CONTRAST * zone_floor < np.median(floors)
    if not stands_out:
        strongest = int(power.max(axis=0).argmax())
        return strongest - zone_bins, strongest + zone_bins
    first, last = _widened(floors, first, least_width, most_width, _FLOOR_CONTRAST * zone_floor)
    return first - 0.5, last + 0.5


def _quietest_span(floors: Array, width: int) -> tuple[int, float]:
    """The first of `width` neighbouring columns with the lowest mean floor, and that mean. A span may wrap around."""
    means = np.convolve(np.tile(floors, 2), np.ones(width) / width, "valid")[: len(floors)]
    first = int(means.argmin())
    return first, float(means[first])


def _widened(floors: Array, first: int, width: int, most_width: int, highest_floor: float) -> tuple[int, int]:
    """A span's first and last column, once it has grown toward its quieter neighbour for as long as that is quiet."""
    last = first + width - 1
    for _ in range(most_width - width):
        nearer = floors[(first - 1) % len(floors)]
        farther = floors[(last + 1) % len(floors)]
        if min(nearer, farther) > highest_floor:
            break
        if nearer < farther:
            first -= 1
        else:
            last += 1
    return first, last


def zone_columns(power: Array, zone_bins: float) -> Array:
    """The zone that `locate_zone` finds, as indices of the map's columns, in order of range."""
    num_columns = power.shape[1]
    first, last = locate_zone(power, zone_bins)
    columns = np.arange(math.ceil(first), math.floor(last) + 1)
    return columns[:num_columns] % num_columns


def dc_estimator(config: FrameConfig, power: Array, zone_bins: float) -> Array:
    """(carriers,) weights that give the matched filter's missing product at DC, for the echoes in this map.

    Under a zone, neighbouring products are random, and only the zone's own lags may be drawn on. A span of
    `zone_bins` in the middle of the zone holds every strong echo, and is clean of them all.
    """
    first, last = locate_zone(power, zone_bins)
    # To the nearest half bin, so that the weights can be cached.
    middle_bin = round(first + last) / 2
    return _interpolator(config, middle_bin, zone_bins)


@lru_cache(maxsize=64)
def _interpolator(config: FrameConfig, middle_bin: float, span_bins: float) -> Array:
    """The weights of least norm that give 1, an echo's value at DC, for an echo at any delay in the span."""
    num_delays = round(_DELAYS_PER_BIN * span_bins) + 2
    delays = middle_bin + np.linspace(-0.5, 0.5, num_delays) * span_bins
    echoes = np.exp(-2j * np.pi * np.outer(delays, config.carrier_indices) / config.num_carriers)
    echoes[:, ~config.active] = 0
    gram = echoes @ echoes.conj().T + _DIAGONAL_LOADING * config.num_active * np.eye(num_delays)
    return echoes.conj().T @ np.linalg.solve(gram, np.ones(num_delays))
