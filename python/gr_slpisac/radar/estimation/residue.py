"""Telling targets from what a stronger echo leaves, since no real echo is quite a point's.

Droop, coupling and extent leave a residue mostly within a bin of their echo. How much is found there says how much
to expect further out, so beside an echo that fits its model a far weaker target still counts.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.aperture import Aperture

_CORE_BINS, _NEAR_BINS = 1.25, 4.0
# No residue is stronger than this share of its echo.
_LARGEST_SHARE = 0.05
# At these distances in range and velocity bins, a residue is at most this much of that in the core.
_DISTANCES_BINS, _LEVELS_DB = (1.25, 2, 3, 4, 6, 12, 48), (6, -3, -12, -20, -27, -34, -48)
# What cancellation leaves this near to a target, in bins, belongs to that target.
SAME_TARGET_BINS = 0.6
_ALIKE_BINS, _ALIKE_POWER = 0.3, 3.0


@dataclass(eq=False)
class Echo:
    """A point, or leakage. `patch` is a fit of any channel at `patch_bins` around it, which took `residue` out."""

    frequencies: Array
    energy: float
    cancelled: object
    is_leakage: bool = False
    patch: object = None
    patch_bins: list[float] = field(default_factory=list)
    residue: float = 0.0


def distance_bins(aperture: Aperture, first: Array, second: Array) -> float:
    return math.hypot(*aperture.apart_bins(first, second)[:2])


def core_of(aperture: Aperture, frequencies: Array, energy: float, echoes: list[Echo]) -> Echo | None:
    """The echo whose own residue a new peak must be: a point beside it, or any that has several such already."""
    for echo in echoes:
        if (
            distance_bins(aperture, frequencies, echo.frequencies) < _CORE_BINS
            and energy < _LARGEST_SHARE * echo.energy
        ):
            near = sum(distance_bins(aperture, each.frequencies, echo.frequencies) < _CORE_BINS for each in echoes)
            if near > 3 or not (echo.is_leakage or aperture.apart_bins(frequencies, echo.frequencies)[2] > 1):
                return echo
    return None


def strong_neighbours(aperture: Aperture, frequencies: Array, energy: float, echoes: list[Echo]) -> list[Echo]:
    """The points that a new peak might be a residue of."""
    return [
        echo
        for echo in echoes
        if not echo.is_leakage
        and energy < _LARGEST_SHARE * echo.energy
        and _CORE_BINS <= distance_bins(aperture, frequencies, echo.frequencies) < _NEAR_BINS
    ]


def targets_among(aperture: Aperture, echoes: list[Echo]) -> list[Echo]:
    """The points that no stronger echo explains, strongest first."""
    ordered, kept = sorted(echoes, key=lambda echo: -echo.energy), list[Echo]()
    for echo in ordered:
        if not any(_explains(aperture, stronger, echo, ordered) for stronger in kept):
            kept.append(echo)
    return [echo for echo in kept if not echo.is_leakage]


def _explains(aperture: Aperture, stronger: Echo, echo: Echo, others: list[Echo]) -> bool:
    apart = aperture.apart_bins(echo.frequencies, stronger.frequencies)
    if apart.max() <= SAME_TARGET_BINS and not stronger.is_leakage:
        return True
    if echo.energy > _LARGEST_SHARE * stronger.energy:
        return False
    if echo.energy < stronger.residue * 10 ** (np.interp(math.hypot(*apart[:2]), _DISTANCES_BINS, _LEVELS_DB) / 10):
        return True
    # Ripple in the passband makes a pair of echoes, one on each side.
    mirrored = echo.frequencies + np.array([0, 2, 0]) * (stronger.frequencies - echo.frequencies)
    return max(apart[0], apart[2] * (not stronger.is_leakage)) < _ALIKE_BINS and any(
        other is not echo
        and aperture.apart_bins(other.frequencies, mirrored).max() < SAME_TARGET_BINS
        and 1 / _ALIKE_POWER < other.energy / (echo.energy + 1e-300) < _ALIKE_POWER
        for other in others
    )
