"""Who must give way when not everyone can be served, judged by the power that zero forcing would spend.

A user is at fault if its margin alone would take more than all the power: because it is weak, or because its
channel is nearly another's. Only such users are lowered or given up. Where all are about equally short, nobody
is at fault, and they share the shortfall as in the paper.
"""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.scaling import Constraints, in_nulls
from gr_slpisac.waveform.zero_forcing import zero_forcing_power

# The share of zero forcing's margins that constant modulus reaches, squared. Measured on random channels.
_EFFICIENCY = 0.85
# Two users with one channel then cost 5,000 times the power, which is far past `_INSEPARABLE`.
_REGULARISATION = 1e-4
# Constructive interference carries a user over the few subcarriers on which zero forcing is dear.
_DEAREST_SUBCARRIER = 3.0
# Neighbouring subcarriers have nearly the same channel, so a few stand for all.
_SAMPLED_CARRIERS = 16
# Nulling the others costs an inseparable user this many times the power.
_INSEPARABLE = 200.0
# QAM's inner points are bounded on both sides, which takes freedoms that a constant modulus is short of.
_QAM_OVERHEAD = 2.0
# Below this share of the margin, a frame is ruined for everyone.
_RUINED = 0.5
# Below this share of its margin, a user is no use.
_USELESS = 0.3
# Short of ruin, the others get their margins back only if that leaves those at fault this much of theirs.
_CHEAP = 0.93
# Or if one user takes this many times the power of all the others.
_FAR_WEAKER = 3.0
# A user who takes this many times the power of all the others is the only cause of a shortfall.
_DOMINANT = 10.0
# The others must fit in this share of the power.
_INNOCENT_SHARE = 0.6
# Their costs are estimates, so they are given this much more than they seem to need.
_INNOCENT_HEADROOM = 1.5


def power_costs(constraints: Constraints, dearest: float = np.inf) -> tuple[Array, Array]:
    """(channels, users): the share of the power that each user's margin takes, and what nulling multiplies it by.

    The factor on any one subcarrier counts for at most `dearest`.
    """
    _, num_carriers, _, num_antennas = constraints.rows.shape
    used = np.flatnonzero(constraints.active)
    sampled = used[:: math.ceil(len(used) / _SAMPLED_CARRIERS)]
    rows = constraints.rows[:, sampled, : constraints.num_users]
    factors = zero_forcing_power(rows @ rows.conj().swapaxes(2, 3), _REGULARISATION)
    typical = np.sort(factors, axis=1)[:, len(sampled) // 2]
    highest = np.minimum(_DEAREST_SUBCARRIER * typical, dearest)
    factors = np.minimum(factors, highest[:, None])

    squares = constraints.required**2
    weights = squares[:, sampled] + 1e-300
    power = squares.sum(axis=1) * (weights * factors).sum(axis=1) / weights.sum(axis=1) / constraints.unit_distance**2
    if not constraints.is_peak_limited:
        power *= np.where(constraints.outer_cell > 0, _QAM_OVERHEAD, 1)
    available = _EFFICIENCY * num_carriers * num_antennas
    return power / available, np.where(power > 0, typical, 0)


def allot(constraints: Constraints, reached: float | None = None) -> Constraints:
    """Lower or give up whoever is at fault. It returns `constraints` itself if nobody is.

    Args:
        constraints: With one channel, if `reached` is given.
        reached: The common margin that a search has reached. Without it, only clear ruin is mended.
    """
    costs = power_costs(constraints)[0].sum(axis=1)
    factors = np.ones(constraints.shares.shape)
    kept = np.ones(constraints.required.shape, bool)
    tolerated_cost = _RUINED**-2 if reached is None else 0
    for channel in np.flatnonzero(costs > tolerated_cost):
        own = constraints.only(channel)
        kept[channel] = ~in_nulls(own.required, own.active)[0]
        scale = 1.0
        was_lowered = np.zeros(own.num_users, bool)
        if reached is not None:
            was_lowered = own.shares[0] < own.shares.max()
            if not reached < _USELESS:
                # The margin that was reached shows how far off the estimates are.
                scale = 1 / (reached**2 * costs[channel])
        without_nulls = own.scaled(factors[channel][None], kept[channel][None])
        factors[channel] = _margin_factors(without_nulls, scale, was_lowered)
    # The peak-limited design's soft rows spend on a null only what it is worth.
    kept |= constraints.is_peak_limited
    if kept.all() and (factors == 1).all():
        return constraints
    return constraints.scaled(factors, kept)


def _margin_factors(constraints: Constraints, scale: float, was_lowered: Array) -> Array:
    """(users,) for one channel, whose costs are `scale` times the estimates. Who `was_lowered` stays at fault."""
    factors = np.ones(constraints.num_users)
    snr_amplitudes = constraints.noise_ratio[0] / (np.sqrt(2) * constraints.unit_distance[0])
    while True:
        estimates, nulling = power_costs(constraints.scaled(factors[None]))
        costs = scale * estimates[0]
        at_fault = (costs > 1) | (was_lowered & (costs > 0))
        if not at_fault.any() or np.count_nonzero(costs) < 2:
            return factors

        # The share of their margins that all would get alike, and that those at fault get if the others come first.
        common = costs.sum() ** -0.5
        lowered = common
        innocent_cost = costs[~at_fault].sum()
        others_fit = 0 < innocent_cost <= _INNOCENT_SHARE
        if others_fit:
            lowered = np.sqrt((1 - _INNOCENT_HEADROOM * innocent_cost) / costs[at_fault].sum())

        dearest = int(costs.argmax())
        cost_of_rest = costs.sum() - costs[dearest]
        is_useless = lowered < _USELESS and lowered * snr_amplitudes[dearest] < 1
        is_lone_cause = others_fit or nulling[0, dearest] > _INSEPARABLE or costs[dearest] > _DOMINANT * cost_of_rest
        if is_useless and is_lone_cause:
            factors[dearest] = 0
            continue

        is_ruined = common < _RUINED
        is_cheap = lowered > _CHEAP * common
        is_far_weaker = costs[dearest] > _FAR_WEAKER * cost_of_rest
        if others_fit and (is_ruined or is_cheap or is_far_weaker or (was_lowered & at_fault).any()):
            return np.where(at_fault, lowered, factors)
        return factors
