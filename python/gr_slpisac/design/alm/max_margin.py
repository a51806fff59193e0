"""The largest worst-case margin of each OFDM symbol, with the radar ignored.

It is the augmented Lagrangian method again, with the margin t as one more variable: each round takes the
t that minimises the Lagrangian, and leaves the samples and the multipliers to the caller.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.design.backend import SymbolResults
from gr_slpisac.design.scaling import Constraints


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rounds of so many `evaluations`, with these changes to the optimiser's `rule`.

    One over the penalty parameter sets the multipliers' total. A large one smooths the problem, and a small one
    converges sharply, so `inverse_penalties` fall from round to round.
    """

    inverse_penalties: Array
    evaluations: int
    rule: dict[str, Any]


QUICK = Schedule(np.geomspace(0.3, 0.02, 30), 20, {"update_period": 40})
# This begins so smooth, and has so much momentum, that neither the start nor rounding chooses the optimum.
THOROUGH = Schedule(
    np.geomspace(1.5, 0.01, 50), 60, {"heavy_ball": True, "step": 2.0, "momentum": 0.9, "dual_rate": 0.03}
)


def water_level(required: Array, floors: Array, total: Array) -> Array:
    """For each row, the t at which sum(required * max(0, t * required - floors)) equals `total`."""
    order = np.argsort(floors / required, axis=1)
    required, floors = required[order], np.take_along_axis(floors, order, axis=1)
    return ((total[:, None] + np.cumsum(required * floors, axis=1)) / np.cumsum(required**2, axis=1)).min(axis=1)


def raise_margins(
    constraints: Constraints,
    channel: int,
    symbols: Array,
    samples: Array,
    run: Callable[[Array, Array, Array, int], SymbolResults],
    schedule: Schedule = QUICK,
) -> Iterator[SymbolResults]:
    """Yield each round's outcome. `run(samples, multipliers, aim, evaluations)` moves the multipliers too."""
    counted = constraints.required[channel] > 0
    required = np.repeat(constraints.required[channel][counted], 2)
    duals = np.zeros((*samples.shape[:2], constraints.num_multipliers), samples.dtype)
    # A rough guess of the margin, which keeps the penalty in scale when the target is far out of reach.
    scale = min(1.0, 0.5 * np.sqrt(samples[0].size / (required**2).sum()) * constraints.sine[channel].mean())
    for inverse_penalty in schedule.inverse_penalties:
        margins = constraints.edge_margins(channel, fft.fft(samples, axis=1, norm="ortho"), symbols)[:, counted]
        on_users = duals[:, :, : symbols.shape[-1]][:, counted]
        floors = (margins - np.stack([on_users.real, on_users.imag], axis=-1)).reshape(len(samples), -1)
        total = np.full(len(samples), inverse_penalty * scale * (required**2).sum())
        outcome = run(samples, duals, water_level(required, floors, total), schedule.evaluations)
        samples, duals = outcome.samples, np.asarray(outcome.multipliers)
        yield outcome
