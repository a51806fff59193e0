"""A clean zone as the receiver sees it."""

import math
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.waveform import FrameConfig

# A floor this far under the map's own is no accident of the noise.
_QUIET = 0.25
_FILL_REGULARISATION = 1e-3


def locate_zone(power: Array, zone_bins: float) -> tuple[float, float]:
    """The first and the last range bin within `zone_bins` of every strong echo. They may lie off the map's ends.

    An echo from beside the look has sidelobes but hardly a peak, so the zone is found by its floor in the
    (velocities, ranges) `power`. Where noise hides that, it is taken to lie around the strongest peak.
    """
    floor, size = np.median(power, axis=0), power.shape[1]
    width = min(int(zone_bins) + 1, size)
    means = np.convolve(np.tile(floor, 2), np.ones(width) / width, "valid")[:size]
    first, outside = int(means.argmin()), float(np.median(floor))
    if not means[first] < _QUIET * outside:
        peak = int(power.max(axis=0).argmax())
        return peak - zone_bins, peak + zone_bins
    last, level = first + width - 1, _QUIET**-1 * means[first]
    while last - first < int(2 * zone_bins):
        below, above = floor[(first - 1) % size], floor[(last + 1) % size]
        if min(below, above) > level:
            break
        first, last = (first - 1, last) if below < above else (first, last + 1)
    return first - 0.5, last + 0.5


def zone_columns(power: Array, zone_bins: float) -> Array:
    """The same as indices of the map's columns, in order of range."""
    first, last = locate_zone(power, zone_bins)
    return np.arange(math.ceil(first), math.floor(last) + 1)[: power.shape[1]] % power.shape[1]


def dc_estimator(config: FrameConfig, power: Array, zone_bins: float) -> Array:
    """(carriers,) weights that give the matched filter's missing product at DC, for the echoes in this map.

    Under a zone, neighbouring products are random, and only the zone's own lags may be drawn on. A span of
    `zone_bins` in the middle of the zone holds every strong echo, and is clean of them all.
    """
    return _estimator(config, round(sum(locate_zone(power, zone_bins))) / 2, zone_bins)


@lru_cache(maxsize=64)
def _estimator(config: FrameConfig, middle_bin: float, zone_bins: float) -> Array:
    delays = middle_bin + np.linspace(-0.5, 0.5, round(4 * zone_bins) + 2) * zone_bins
    echoes = np.exp(-2j * np.pi * np.outer(delays, config.carrier_indices) / config.num_carriers) * config.active
    gram = echoes @ echoes.conj().T + _FILL_REGULARISATION * config.num_active * np.eye(len(delays))
    return echoes.conj().T @ np.linalg.solve(gram, np.ones(len(delays)))
