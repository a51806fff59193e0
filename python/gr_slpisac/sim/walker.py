"""How a target moves: a point in a straight line, or a person whose limbs swing."""

import math
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array

# Torso, legs and arms: share of the RCS; offsets along and across the line of sight, in metres; the swing's
# peak velocity relative to the walk's; its cycles in each stride; and its phase in cycles.
_PARTS = np.array(
    [
        [0.66, 0.00, 0.00, 0.08, 2, 0.0],
        [0.11, 0.06, 0.10, 0.90, 1, 0.0],
        [0.11, 0.09, -0.10, 0.90, 1, 0.5],
        [0.06, 0.03, 0.24, 0.50, 1, 0.5],
        [0.06, 0.13, -0.24, 0.50, 1, 0.0],
    ]
)
_STRIDES_HZ_AT_1_MPS = 0.8


class Motion(NamedTuple):
    """A target's (times,) places and velocities, and the line that it walks on, as a unit phasor.

    Real parts are along the line of sight at the start, and imaginary parts toward larger angles.
    """

    place_m: Array
    velocity_mps: Array
    heading: complex


def motion_of(range_m: float, velocity_mps: complex, walk_m: float, time_s: Array) -> Motion:
    """In a straight line from `range_m`. If `walk_m` is not 0, there and back."""
    sign = math.copysign(1, velocity_mps.real)
    signed_mps = sign * abs(velocity_mps)
    heading = velocity_mps / signed_mps if velocity_mps else 1 + 0j
    if walk_m:
        walked_m, rate_mps = paced(signed_mps, walk_m, time_s)
    else:
        walked_m = signed_mps * time_s
        rate_mps = np.full(len(time_s), signed_mps)
    return Motion(range_m + heading * walked_m, heading * rate_mps, heading)


def paced(velocity_mps: float, walk_m: float, time_s: Array) -> tuple[Array, Array]:
    """How far a walker is from its start, and its range rate. It turns back after `walk_m`, again and again."""
    along_m = (abs(velocity_mps) * time_s + walk_m) % (2 * walk_m) - walk_m
    return math.copysign(1, velocity_mps) * np.abs(along_m), np.where(along_m < 0, -velocity_mps, velocity_mps)


def body_parts(speed_mps: float, time_s: Array) -> list[tuple[float, Array, Array, float]]:
    """Each part's share of the RCS, its range and range rate beside the body's, and its offset to the side."""
    parts = []
    for share, along_m, across_m, swing, cycles, phase in _PARTS.tolist():
        rate_rad_s = 2 * np.pi * cycles * _STRIDES_HZ_AT_1_MPS * math.sqrt(max(speed_mps, 0.01))
        angle_rad, peak_mps = rate_rad_s * time_s + 2 * np.pi * phase, swing * speed_mps
        parts.append(
            (share, along_m + peak_mps / rate_rad_s * np.sin(angle_rad), peak_mps * np.cos(angle_rad), across_m)
        )
    return parts
