"""The proportion of the users' margins that gives the fewest errors, for either envelope."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.allotment import allot, power_costs
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.waveform.constellation import antennas_per_user

# How many antennas may be lacking before errors pass a few percent: with 16-QAM, and with finer grids.
_ANTENNAS_SHORT = (1.05, 0.3)
# An error rate falls as exp(-margin^2 / 2), so a user who costs half as much is worth a square that is higher by
# this times log 2.
_CHEAPNESS_BONUS = 2.0
# Each user keeps this share of the margin that an equal split of the power would give it.
_LEAST_SHARE = 0.2
# Soft margins let a subcarrier go on which nulling the others would multiply the power by more than this.
_DEAREST_NULLING = 10.0
# Nobody pulls a user under this margin, in deviations of its noise: an error rate of 0.001.
_PROTECTED_MARGIN = 3.3
# Where nulling multiplies a user's power by this, its channel is nearly another's.
_ALIKE_NULLING = 50.0


def share_out(constraints: Constraints) -> tuple[Constraints, Array, Array]:
    """Put the users' margins in the best proportion.

    Args:
        constraints: Whose required margins are in deviations of each user's noise.

    Returns:
        The new constraints; (channels,) the multiple of their margins that zero forcing would reach; and
        (channels, users) shares, which are under 1 for users who gave way, and 0 if wholly.
    """
    before = constraints.shares
    if constraints.outer_cell.any():
        constraints = _within_the_array(constraints)
    gave_way = (constraints.shares > 0).astype(float)
    costs, nulling = power_costs(constraints, _DEAREST_NULLING)
    is_tight = (costs.sum(axis=1) * _PROTECTED_MARGIN**2 > 1) | (nulling.max(axis=1) > _ALIKE_NULLING)
    if is_tight.any():
        # A small power of two leaves the other channels exactly as they would be alone.
        protected = np.where(is_tight, _PROTECTED_MARGIN, 2.0**-10)[:, None] * np.ones(before.shape)
        constraints = allot(constraints.scaled(protected)).scaled(1 / protected)
        costs, _ = power_costs(constraints, _DEAREST_NULLING)
        gave_way = np.round(constraints.shares / np.maximum(before, 1e-300), 6)

    cost = np.maximum(costs, 1e-30)
    total = cost.sum(axis=1, keepdims=True)
    bonus = _CHEAPNESS_BONUS * np.log(cost.max(axis=1, keepdims=True) / cost)
    knee_squared = np.maximum(1 - (cost * bonus).sum(axis=1, keepdims=True), 0.5) / total
    factors = np.maximum(np.sqrt(1 + bonus / knee_squared), _LEAST_SHARE * np.sqrt(total / cost / cost.shape[1]))
    factors = np.where(costs > 0, factors, 1)
    knee = np.minimum((cost * factors**2).sum(axis=1) ** -0.5, 1e9)
    return constraints.scaled(factors), knee, gave_way


def _within_the_array(constraints: Constraints) -> Constraints:
    """Give up QAM users, the highest order first, while their cells ask more than the antennas can do at any gain."""
    kept = constraints.required.any(axis=1)
    antennas = antennas_per_user(constraints.outer_cell, constraints.is_peak_limited)
    spare = constraints.rows.shape[-1] - constraints.num_looks
    if (antennas * kept).sum(axis=1).max() - spare <= min(_ANTENNAS_SHORT):
        return constraints
    costs = power_costs(constraints)[0]
    for own, cost, outer_cell, needed in zip(kept, costs, constraints.outer_cell, antennas, strict=True):
        for user in np.lexsort((cost, outer_cell))[::-1]:
            lacking = (needed * own).sum() - spare
            is_fine_grid = outer_cell[user] > 1 or constraints.is_peak_limited
            if outer_cell[user] and own.sum() > 1 and lacking > _ANTENNAS_SHORT[int(is_fine_grid)]:
                own[user] = False
    return constraints.scaled(1.0 * (kept | ~constraints.required.any(axis=1)))
