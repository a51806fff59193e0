"""The model of a person: which velocities and places belong to one body, once its torso is found."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.grid import DIRECTION, DOPPLER, PLACE, SearchGrid
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import subtended_rad
from gr_slpisac.radar.estimation.virtual_array import wrapped

# Anything slower is taken for a person, and anything faster for a rigid target.
FASTEST_PERSON_MPS = 4.0
# A foot goes from rest to about twice the torso's velocity. These multiples of it leave a margin at each end.
_SLOWEST_LIMB = -0.3
_FASTEST_LIMB = 2.3
# Somebody who turns round within the interval comes back at up to this multiple of the speed. Tuned.
_FASTEST_RETURN = 1.25
# Each such bound on a speed has this much to spare. Tuned.
_SLACK_MPS = 0.3
# Going the other way, an echo with more than this share of the torso's is the torso itself, and no limb. Tuned.
_LIMB_SHARE = 0.2
# A Hann window's main lobe reaches 2 bins each way, and the grid has a cell every half bin.
_MAIN_LOBE_BINS = 2.5
# How far apart the parts of one person may seem: about a stride.
_SAME_BODY_M = 0.6
# A person turns on the spot, so what goes the other way must be within this share of that. Tuned.
_TURNING_REACH = 0.5
# However strong an echo is, the radio's flaws may misplace it by this much. Tuned.
_BIAS_BINS = 0.01
# Noise may misplace it by this many standard deviations.
_DEVIATIONS = 3


def has_limbs(grid: SearchGrid, body: Place) -> bool:
    """Whether it is slow enough to be a person."""
    return abs(grid.velocity_mps(body.frequencies)) < FASTEST_PERSON_MPS


def own_velocities(grid: SearchGrid, body: Place, doppler_rad: Array) -> Array:
    """Whether the body's torso or limbs may fill each of these Doppler shifts, aliased or not."""
    torso_rad = wrapped(body.frequencies[DOPPLER])
    multiples = (_SLOWEST_LIMB, _FASTEST_LIMB) if has_limbs(grid, body) else (1, 1)
    ends_rad = torso_rad * np.array(multiples)
    reach_rad = np.ptp(ends_rad) / 2 + _MAIN_LOBE_BINS * grid.bins_rad[DOPPLER]
    return np.abs(wrapped(doppler_rad - ends_rad.mean())) < reach_rad


def is_part_of(grid: SearchGrid, place: Place, body: Place) -> bool:
    """Whether it is at a stronger body's place, as far as its accuracy can tell, and moves as a part of it may."""
    return _is_within_reach(grid, place, body) and _moves_with(grid, place, body)


def _is_within_reach(grid: SearchGrid, place: Place, body: Place) -> bool:
    depth_bins = _SAME_BODY_M / grid.config.range_bin_m
    width_bins = subtended_rad(grid, _SAME_BODY_M, grid.range_m(body.frequencies)) / grid.bins_rad[DIRECTION]
    reach_bins = np.array([depth_bins, width_bins]) + _BIAS_BINS

    forward_mps = grid.velocity_mps(place.frequencies) * np.sign(grid.velocity_mps(body.frequencies))
    if has_limbs(grid, body) and forward_mps < -_SLACK_MPS:
        reach_bins *= _TURNING_REACH

    # The body is the stronger, so it is no less sure, even if this one counted as noise when it was fitted.
    body_deviations = np.minimum(body.deviations, place.deviations)
    doubt_bins = _DEVIATIONS * np.hypot(place.deviations, body_deviations) / grid.bins_rad[PLACE]
    apart_bins = grid.apart_bins(place.frequencies, body.frequencies)[PLACE]
    return not (apart_bins > reach_bins + doubt_bins).any()


def _moves_with(grid: SearchGrid, place: Place, body: Place) -> bool:
    if grid.apart_bins(place.frequencies, body.frequencies)[DOPPLER] < _MAIN_LOBE_BINS:
        return True
    if not has_limbs(grid, body):
        return False
    torso_mps = grid.velocity_mps(body.frequencies)
    velocity_mps = grid.velocity_mps(place.frequencies)
    goes_the_same_way = velocity_mps * torso_mps > 0
    is_limb = goes_the_same_way or place.energy < _LIMB_SHARE * body.energy
    fastest_multiple = _FASTEST_LIMB if is_limb else _FASTEST_RETURN
    return abs(velocity_mps) < fastest_multiple * abs(torso_mps) + _SLACK_MPS
