"""What a back end is asked, and what it answers.

Given the level of the power toward the target, the OFDM symbols of a frame are independent problems. Each
is a job, and a back end runs the augmented Lagrangian method on many at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array
from gr_slpisac.design.scaling import Constraints


@dataclass(frozen=True, eq=False)
class SymbolJobs:
    """One OFDM symbol in each row.

    `channel` indexes the constraints and `symbols` is (jobs, carriers, users). The cost pushes margins up
    to `aim` times the required ones, and the job is done at `goal` times; aiming past the goal lets it end
    in finitely many steps. `weight` (one over the paper's penalty rho) scales the pull of the power toward
    `level`. Without `samples` a job starts from zero forcing; without `multipliers`, from zeros.
    """

    channel: Array
    symbols: Array
    aim: Array
    goal: Array
    level: Array
    weight: Array
    samples: Array | None = None
    multipliers: Array | None = None

    @classmethod
    def of(
        cls, channel: ArrayLike, symbols: Array, samples: Array | None, multipliers: Array | None, **targets: ArrayLike
    ) -> "SymbolJobs":
        """Jobs from values that may be one for all."""
        filled = {name: np.full(len(symbols), value, np.float32) for name, value in targets.items()}
        indices = np.full(len(symbols), channel, np.int32)
        return cls(indices, symbols, samples=samples, multipliers=multipliers, **filled)


@dataclass(frozen=True)
class OptimiserRule:
    """How jobs step and when they stop.

    A job is done when its margins reach its goal, the mean squared error of its power is within `tolerance`
    of the squared level, the mean power reaches `level_floor`, and leakage is within `leakage_limit`. It
    gives up after `max_evaluations` or `seconds`. `pad` is added to every aimed margin, for rows whose own
    is tiny. Conjugate gradients update the multipliers every `update_period` evaluations, and heavy-ball
    steps by `dual_rate` in each. `regularisation` is that of the zero-forcing start.
    """

    heavy_ball: bool = False
    max_evaluations: int = 400
    update_period: int = 8
    pad: float = 0.0
    tolerance: float = math.inf
    level_floor: float = 0.0
    leakage_limit: float = math.inf
    leakage_aim: float = 0.0
    multiplier_cap: float = 1.5
    step: float = 2.0
    momentum: float = 0.65
    dual_rate: float = 0.33
    regularisation: float = 0.02
    seconds: float = math.inf


@dataclass(frozen=True, eq=False)
class SymbolResults:
    """Each job's last samples and multipliers, and what was measured on those samples.

    `power` (jobs, carriers) is the power toward the target, `margin` the worst margin ratio, and `leakage`
    the share of the power on unused subcarriers. `multipliers` is None if the jobs had none.
    """

    samples: Array
    multipliers: Array | None
    power: Array
    margin: Array
    leakage: Array
    evaluations: Array
    done: Array

    @classmethod
    def blank(cls, constraints: Constraints, jobs: SymbolJobs, complex_type: Any) -> "SymbolResults":
        """Room for the answers, holding copies of the jobs' starting values."""
        count, (_, carriers, _, antennas) = len(jobs.channel), constraints.rows.shape
        real_type = np.finfo(complex_type).dtype
        empty = np.empty((count, carriers, antennas), complex_type)
        return cls(
            samples=empty if jobs.samples is None else jobs.samples.astype(complex_type, "C"),
            multipliers=None if jobs.multipliers is None else jobs.multipliers.astype(complex_type, "C"),
            power=np.zeros((count, carriers), real_type),
            margin=np.zeros(count, real_type),
            leakage=np.zeros(count, real_type),
            evaluations=np.zeros(count, np.int32),
            done=np.zeros(count, bool),
        )


@dataclass(frozen=True)
class Backend:
    """`run` does the work; `lanes` jobs advance side by side, and `floor_db` is the ISL it can resolve."""

    name: str
    run: Callable[[Constraints, SymbolJobs, OptimiserRule], SymbolResults]
    lanes: int
    floor_db: float
