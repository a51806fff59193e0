"""The residue model: how much an echo may leave after it is cancelled, and where.

No real echo is quite a point's. Passband droop, antenna errors, coupling and the target's extent leave a residue, which
is mostly within a bin of the echo and falls off beyond. A peak that a residue could explain is no target.

The search for all targets measures each echo's residue close by, and scales `MEASURED_RESIDUE` by that; so beside an
echo that fits its model, a far weaker target still counts. The search for movers assumes `RADIO_RESIDUE`, and adds
`extent_residue`, in range only as far as `shown_depth_share` bears it out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.estimation.grid import DELAY, SearchGrid, fft_frequencies
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING, wrapped

# Only an echo this far over the noise (25 dB) has sidelobes or a residue that matter. Tuned.
STRONG_SNR = 300.0
# No residue is taken to be stronger than this share of its echo (-13 dB). Tuned.
LARGEST_RESIDUE_SHARE = 0.05
# How far a person's parts reach from the torso.
_BODY_EXTENT_M = 0.25
# A steady walk is sqrt(12) = 3.5 times as long as its rms spread. This errs on the wide side.
_WALK_OVER_SPREAD = 3
# What a body's depth leaves has its peaks within this of the body.
_BESIDE_BINS = 1.5
# Those peaks show only half of its energy, and its sidelobes may be higher than a slope's. Tuned: less makes ghosts.
_OVER_SHOWN = 16
# A calibrated radio's rigid echo leaves sidelobes too, further out than `RADIO_RESIDUE` reaches. Tuned likewise.
_LEAST_DEPTH_SHARE = 0.2
# Nearer than this, a body's width is taken as at this range, since an estimate may be zero or negative.
NEAREST_RANGE_M = 1.0
# What is left has range sidelobes too: at most this share over the squared distance in bins. A full, flat band has
# 1 / pi^2, and a band with gaps or ripple more. Tuned.
_RANGE_SIDELOBES = 1.5
# Far from their peak, they stay at this share (-24 dB). Tuned.
_SIDELOBE_FLOOR = 0.004
# Keeps that law finite at the peak itself, in squared bins.
_SIDELOBE_SOFTENING = 0.1
# Just under 1, so that a peak is not its own sidelobe.
_HIGHEST_SIDELOBE = 0.99


@dataclass(frozen=True)
class ResidueProfile:
    """A bound on a residue, by its distance from the echo.

    Attributes:
        levels_db: The level at each of some rising distances in bins. It is linear between them, and level beyond.
    """

    levels_db: dict[float, float]

    def share(self, distance_bins: Array | float) -> Array:
        """The bound as a ratio of powers."""
        level_db = np.interp(distance_bins, list(self.levels_db), list(self.levels_db.values()))
        return 10 ** (level_db / 10)


# Over the residue that was measured within a bin of the echo, by the distance in range and velocity. Tuned.
MEASURED_RESIDUE = ResidueProfile({1.25: 6, 2: -3, 3: -12, 4: -20, 6: -27, 12: -34, 48: -48})
# What a calibrated radio's antenna errors, coupling and droop leave, over the echo, by the distance in range. Tuned.
RADIO_RESIDUE = ResidueProfile({1.3: -17, 2: -25, 3: -35, 4: -45, 8: -55, 32: -70})
# Its level close to the echo, -17 dB, rounded.
RADIO_RESIDUE_SHARE = 0.02


def dynamic_range_floor(energies: Iterable[float], dynamic_range_db: float) -> float:
    """The energy under which nothing is trusted, anywhere, beside echoes of these energies."""
    return max(energies, default=0) * 10 ** (-dynamic_range_db / 10)


def radio_residue(grid: SearchGrid, body: Place, delays_rad: Array) -> Array:
    """The share of a body's echo that the radio's flaws may leave at each of these delays."""
    return RADIO_RESIDUE.share(_apart_bins(grid, body, delays_rad))


def extent_residue(grid: SearchGrid, body: Place) -> Array:
    """(2, values): how far the vector of a body's part may stray from the body's own, in range and in direction.

    The squared size of their projections on another place is the share of the body's echo that may be left there.
    """
    return body.tangents * extent_rad(grid, body)[:, None]


def extent_rad(grid: SearchGrid, body: Place) -> Array:
    """(2,): how far a body's parts may be from it during an interval, in delay and in direction."""
    walked_m = abs(grid.velocity_mps(body.frequencies)) * grid.period_s * grid.num_snapshots
    depth_m = _BODY_EXTENT_M + walked_m / _WALK_OVER_SPREAD
    depth_rad = depth_m / grid.config.range_bin_m * grid.bins_rad[DELAY]
    width_rad = subtended_rad(grid, _BODY_EXTENT_M, grid.range_m(body.frequencies))
    return np.array([depth_rad, width_rad])


def shown_depth_share(grid: SearchGrid, body: Place, taken: Array, left: Array) -> Array:
    """(velocities,), up to 1: how much of the residue that `extent_residue` allows in range is really there.

    A deep body leaves most of that beside itself, and far less in sidelobes further out. So one that leaves little
    there is rigid, and hides less than a person does.

    Args:
        grid: The interval's.
        body: The body.
        taken: (velocities,), the power that was taken out at its place.
        left: (directions, velocities, ranges), the map of what is left.
    """
    is_beside = _apart_bins(grid, body, fft_frequencies(left.shape[2])) <= _BESIDE_BINS
    shown = left[:, :, is_beside].max(axis=(0, 2))
    allowed = taken * squared_magnitude(extent_residue(grid, body)[0]).sum()
    share = np.minimum(_OVER_SHOWN * shown, allowed) / (allowed.astype(float) + TINY)
    return np.maximum(share, _LEAST_DEPTH_SHARE)


def _apart_bins(grid: SearchGrid, body: Place, delays_rad: Array) -> Array:
    return np.abs(wrapped(delays_rad - body.frequencies[DELAY])) / grid.bins_rad[DELAY]


def subtended_rad(grid: SearchGrid, width_m: float, range_m: float) -> float:
    """The difference in direction that a width makes at a range, as seen at broadside."""
    angle_deg = np.degrees(np.arctan2(width_m, max(range_m, NEAREST_RANGE_M)))
    return float(grid.array.spatial_frequency(angle_deg))


def range_sidelobes(power: Array) -> Array:
    """(velocities, ranges): a bound on the sidelobes of each velocity's strongest peak in a map."""
    by_range = power.max(axis=0)
    size = by_range.shape[1]
    offsets = np.arange(size) - by_range.argmax(axis=1)[:, None]
    # Range wraps around.
    apart_bins = np.abs((offsets + size / 2) % size - size / 2) / OVERSAMPLING
    shares = _RANGE_SIDELOBES / (apart_bins**2 + _SIDELOBE_SOFTENING) + _SIDELOBE_FLOOR
    return by_range.max(axis=1, keepdims=True) * np.minimum(shares, _HIGHEST_SIDELOBE)
