"""Who must give way when not everyone can be served, judged by the power that zero forcing would spend.

A user is at fault if its margin alone would take more than all the power: because it is weak, or because its
channel is nearly another's. Only such users are lowered or given up. Where all are about equally short, nobody
is at fault, and they share the shortfall as in the paper.
"""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.scaling import Constraints, in_nulls

# The share of zero forcing's margins that constant modulus reaches, squared. Measured on random channels.
_EFFICIENCY = 0.85
_REGULARISATION = 1e-4
# Constructive interference carries a user over the few subcarriers on which zero forcing is dear.
_DEAREST_SUBCARRIER = 3.0
_SAMPLED_CARRIERS = 16
# Nulling the others costs an inseparable user this many times the power.
_INSEPARABLE = 200.0
_QAM_OVERHEAD = 2.0
# Below this common margin, a frame is ruined for everyone; and a user is no use.
_RUINED, _USELESS = 0.5, 0.3
# Short of ruin, the others get their margins back only if that leaves those at fault this much of theirs.
_CHEAP = 0.93
# Or if one user takes this many times the power of all the others.
_FAR_WEAKER = 3.0
# The others must fit in this share of the power, and are given this much more than they seem to need.
_INNOCENT_SHARE, _INNOCENT_HEADROOM = 0.6, 1.5


def power_costs(constraints: Constraints, dearest: float = np.inf) -> tuple[Array, Array]:
    """(channels, users): the share of the power that each user's margin takes, and what nulling multiplies it by.

    The factor on any one subcarrier counts for at most `dearest`.
    """
    users, used = constraints.num_users, np.flatnonzero(constraints.active)
    sampled = used[:: -(-len(used) // _SAMPLED_CARRIERS)]
    rows = constraints.rows[:, sampled, :users]
    gram = rows @ rows.conj().swapaxes(2, 3) + _REGULARISATION * np.eye(users)
    factors = np.einsum("cnkk->cnk", np.linalg.inv(gram)).real
    typical = np.sort(factors, axis=1)[:, len(sampled) // 2]
    factors = np.minimum(factors, np.minimum(_DEAREST_SUBCARRIER * typical, dearest)[:, None])
    squares = constraints.required**2
    weights = squares[:, sampled] + 1e-300
    power = squares.sum(axis=1) * (weights * factors).sum(axis=1) / weights.sum(axis=1) / constraints.unit_distance**2
    power *= np.where(constraints.outer_cell > 0, _QAM_OVERHEAD, 1)
    return power / (_EFFICIENCY * constraints.rows.shape[1] * constraints.rows.shape[3]), typical * (power > 0)


def allot(constraints: Constraints, reached: float | None = None) -> Constraints:
    """Lower or give up whoever is at fault. It returns `constraints` itself if nobody is.

    Args:
        constraints: With one channel, if `reached` is given.
        reached: The common margin that a search has reached. Without it, only clear ruin is mended.
    """
    costs = power_costs(constraints)[0].sum(axis=1)
    factors, kept = np.ones(constraints.shares.shape), np.ones(constraints.required.shape, bool)
    for channel in np.flatnonzero(costs > (_RUINED**-2 if reached is None else 0)):
        own = constraints.only(channel)
        scale = 1.0 if reached is None or reached < _USELESS else 1 / (reached**2 * costs[channel])
        kept[channel] = ~in_nulls(own.required, own.active)[0]
        is_lowered = (own.shares[0] < own.shares.max()) & (reached is not None)
        factors[channel] = _factors(own.scaled(factors[channel][None], kept[channel][None]), scale, is_lowered)
    return constraints if kept.all() and (factors == 1).all() else constraints.scaled(factors, kept)


def _factors(constraints: Constraints, scale: float, is_lowered: Array) -> Array:
    """(users,) for one channel, whose costs are `scale` times the estimates. Who `is_lowered` stays at fault."""
    factors = np.ones(constraints.num_users)
    snr_amplitudes = constraints.noise_ratio[0] / (np.sqrt(2) * constraints.unit_distance[0])
    while True:
        costs, nulling = (each[0] for each in power_costs(constraints.scaled(factors[None])))
        costs, dearest = scale * costs, int(costs.argmax())
        at_fault = (costs > 1) | (is_lowered & (costs > 0))
        innocent = costs[~at_fault].sum()
        if not at_fault.any() or np.count_nonzero(costs) < 2:
            return factors
        common = costs.sum() ** -0.5
        others_fit = 0 < innocent <= _INNOCENT_SHARE
        lowered = np.sqrt((1 - _INNOCENT_HEADROOM * innocent) / costs[at_fault].sum()) if others_fit else common
        is_useless = lowered < _USELESS and lowered * snr_amplitudes[dearest] < 1
        is_lone_cause = (
            others_fit or nulling[dearest] > _INSEPARABLE or costs[dearest] > 10 * (costs.sum() - costs[dearest])
        )
        is_far_weaker = costs[dearest] > _FAR_WEAKER * (costs.sum() - costs[dearest])
        if is_useless and is_lone_cause:
            factors[dearest] = 0
        elif others_fit and (
            common < _RUINED or lowered > _CHEAP * common or is_far_weaker or (is_lowered & at_fault).any()
        ):
            return np.where(at_fault, lowered, factors)
        else:
            return factors
