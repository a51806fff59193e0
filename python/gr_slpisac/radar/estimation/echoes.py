"""The echoes that successive cancellation has taken out, and which of them are targets."""

import math
from dataclasses import dataclass, field

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION, DOPPLER, SearchGrid
from gr_slpisac.radar.estimation.residue import LARGEST_RESIDUE_SHARE, MEASURED_RESIDUE

# What cancellation leaves this near to a target, along all three axes, belongs to that target. Tuned.
SAME_TARGET_BINS = 0.6
# An echo's core: the widest patch reaches one bin, and a peak lies up to a quarter of a bin from its cell.
_CORE_BINS = 1.25
# Out to here a wider patch may explain a peak. `MEASURED_RESIDUE` has fallen to -20 dB by then.
_NEAR_BINS = 4.0
# A core that holds more echoes than this, its own included, is a spread target and not a few points. Tuned.
_MOST_POINTS_IN_CORE = 3
# Paired echoes have their parent's velocity and direction to within this. Tuned.
_PAIRED_BINS = 0.3
# They are equally strong to within this factor. Tuned.
_PAIRED_POWER_RATIO = 3.0


@dataclass(eq=False)
class Echo:
    """A point target, or leakage, that has been cancelled.

    Attributes:
        frequencies: (3,).
        energy: Its energy.
        cancelled: What the aperture needs to restore it.
        is_leakage: It was fitted as any channel between the antennas, and not as a point.
        patch: The same as `cancelled` for its patch: a fit of any channel around it, which takes out its residue.
        patch_bins: The patch's offsets in range; none without a patch.
        residue: The energy that the patch took, beyond noise.
    """

    frequencies: Array
    energy: float
    cancelled: object
    is_leakage: bool = False
    patch: object = None
    patch_bins: list[float] = field(default_factory=list)
    residue: float = 0.0


def strongest_first(echoes: list[Echo]) -> list[Echo]:
    return sorted(echoes, key=lambda echo: -echo.energy)


def distance_bins(aperture: SearchGrid, first: Array, second: Array) -> float:
    """Between two sets of frequencies, in range and velocity. A residue may come from any direction."""
    apart = aperture.apart_bins(first, second)
    return math.hypot(apart[DOPPLER], apart[DELAY])


def core_of(aperture: SearchGrid, frequencies: Array, energy: float, echoes: list[Echo]) -> Echo | None:
    """The echo whose own residue a new peak must be: a point beside it, or any that has several such already."""

    def is_in_core(place: Array, echo: Echo) -> bool:
        return distance_bins(aperture, place, echo.frequencies) < _CORE_BINS

    for echo in echoes:
        is_weak_enough = energy < LARGEST_RESIDUE_SHARE * echo.energy
        if not (is_weak_enough and is_in_core(frequencies, echo)):
            continue
        is_crowded = sum(is_in_core(other.frequencies, echo) for other in echoes) > _MOST_POINTS_IN_CORE
        is_resolved_in_angle = aperture.apart_bins(frequencies, echo.frequencies)[DIRECTION] > 1
        may_be_a_target = echo.is_leakage or is_resolved_in_angle
        if is_crowded or not may_be_a_target:
            return echo
    return None


def strong_neighbours(aperture: SearchGrid, frequencies: Array, energy: float, echoes: list[Echo]) -> list[Echo]:
    """The points that a new peak might be a residue of, though it is outside their cores."""
    return [
        echo
        for echo in echoes
        if not echo.is_leakage
        and energy < LARGEST_RESIDUE_SHARE * echo.energy
        and _CORE_BINS <= distance_bins(aperture, frequencies, echo.frequencies) < _NEAR_BINS
    ]


def targets_among(aperture: SearchGrid, echoes: list[Echo]) -> list[Echo]:
    """The points that no stronger echo explains, strongest first."""
    kept: list[Echo] = []
    for echo in strongest_first(echoes):
        if not any(_explains(aperture, stronger, echo, echoes) for stronger in kept):
            kept.append(echo)
    return [echo for echo in kept if not echo.is_leakage]


def _explains(grid: SearchGrid, stronger: Echo, echo: Echo, echoes: list[Echo]) -> bool:
    is_at_same_place = grid.apart_bins(echo.frequencies, stronger.frequencies).max() <= SAME_TARGET_BINS
    if is_at_same_place and not stronger.is_leakage:
        return True
    if echo.energy > LARGEST_RESIDUE_SHARE * stronger.energy:
        return False
    distance = distance_bins(grid, echo.frequencies, stronger.frequencies)
    if echo.energy < stronger.residue * MEASURED_RESIDUE.share(distance):
        return True
    return _is_paired_echo(grid, stronger, echo, echoes)


def _is_paired_echo(grid: SearchGrid, parent: Echo, echo: Echo, echoes: list[Echo]) -> bool:
    """Ripple in the passband makes a pair of like echoes, one on each side of their parent in range."""
    apart = grid.apart_bins(echo.frequencies, parent.frequencies)
    has_its_velocity = apart[DOPPLER] < _PAIRED_BINS
    # Leakage has no direction.
    has_its_direction = parent.is_leakage or apart[DIRECTION] < _PAIRED_BINS
    if not (has_its_velocity and has_its_direction):
        return False

    mirrored = echo.frequencies.copy()
    mirrored[DELAY] += 2 * (parent.frequencies[DELAY] - echo.frequencies[DELAY])

    def is_twin(other: Echo) -> bool:
        is_opposite = grid.apart_bins(other.frequencies, mirrored).max() < SAME_TARGET_BINS
        power_ratio = other.energy / (echo.energy + TINY)
        return is_opposite and 1 / _PAIRED_POWER_RATIO < power_ratio < _PAIRED_POWER_RATIO

    return any(is_twin(other) for other in echoes if other is not echo)
