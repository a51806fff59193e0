"""What a back end is asked, and what it answers.

Given the level of the power toward the target, the OFDM symbols of a frame are independent problems. Each
is a job, and a back end runs the augmented Lagrangian method on many at once.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array
from gr_slpisac.design.scaling import Constraints

# A gain this much above the least leaves a QAM point some room in its cell.
QAM_GAIN = 1.12


@dataclass(frozen=True, eq=False)
class SymbolJobs:
    """One OFDM symbol in each row.

    Attributes:
        channel: Indexes the constraints.
        symbols: (jobs, carriers, users), each point's direction.
        aim, goal: The cost pushes margins up to `aim` times the required ones, and the job is done at `goal`
            times. Aiming past the goal lets it end in finitely many steps.
        level, weight: The beam-power set-point, and the pull toward it: one over the paper's penalty rho.
        gain: Half the width of a QAM cell, in required margins.
        stiffness: With soft margins, a row's pull leaks by stiffness / (stiffness + required^2).
        samples, multipliers: The start. Without them it is zero forcing, and zeros.
        cells: (jobs, carriers, users), each QAM point's two cells as one complex number; None without QAM.
    """

    channel: Array
    symbols: Array
    aim: Array
    goal: Array
    level: Array
    weight: Array
    gain: Array
    stiffness: Array
    samples: Array | None = None
    multipliers: Array | None = None
    cells: Array | None = None

    @classmethod
    def of(
        cls,
        channel: ArrayLike,
        symbols: Array,
        samples: Array | None,
        multipliers: Array | None,
        cells: Array | None = None,
        **targets: ArrayLike,
    ) -> "SymbolJobs":
        """Jobs from values that may be one for all."""
        targets = {"gain": QAM_GAIN, "stiffness": 1.0, **targets}
        filled = dict(zip(targets, np.empty((len(targets), len(symbols)), np.float32), strict=True))
        for name, value in targets.items():
            filled[name][:] = value
        indices = np.full(len(symbols), channel, np.int32)
        return cls(indices, symbols, samples=samples, multipliers=multipliers, cells=cells, **filled)

    def select(self, which: Array) -> "SymbolJobs":
        return SymbolJobs(**{name: value[which] for name, value in vars(self).items() if value is not None})


@dataclass(frozen=True)
class OptimiserRule:
    """How jobs step and when they stop.

    A job is done when its margins reach its goal, its ripple is within `tolerance`, the mean power reaches
    `level_floor`, and leakage is within `leakage_limit`. It gives up after `max_evaluations` or `seconds`. `pad` is
    added to every aimed margin, for rows whose own is tiny. Conjugate gradients update the multipliers every
    `update_period` evaluations, and heavy-ball steps by `dual_rate` in each. `regularisation` is that of the
    zero-forcing start. With `is_strict`, a job gives up in the middle of a line search too.
    Above `calm_ripple`, heavy-ball steps shrink as the ripple grows, since a zone's curvature grows with it.

    With `beam_multipliers`, a flat beam is a constraint on its amplitude, whose multipliers move by `beam_rate`;
    so do a zone's. With `soft_margins`, margins are a cost whose knee starts at the job's aim. For
    `adapting_evaluations` the knee moves, at `knee_rate`, to where margins fall short of it by a share of
    `knee_width` / knee^2. No job is done before `least_evaluations`, and from then on its stiffness is multiplied
    by `fade` in each.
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
    is_strict: bool = False
    beam_multipliers: bool = False
    beam_rate: float = 0.0
    soft_margins: bool = False
    calm_ripple: float = math.inf
    adapting_evaluations: int = 0
    least_evaluations: int = 0
    knee_rate: float = 0.0
    knee_width: float = 0.0
    fade: float = 1.0


@dataclass(frozen=True, eq=False)
class SymbolResults:
    """Each job's last samples and multipliers, and what was measured on those samples.

    Attributes:
        multipliers: None if the jobs had none.
        power: (jobs, looks, carriers), toward each look.
        margin: The worst margin ratio.
        ripple: The worst look's mean squared error of power, over the squared level; or what a zone has left.
        leakage: The share of the power on unused subcarriers.
        user_margins, log_errors: (jobs, users), each user's worst margin ratio and the logarithm of its expected
            symbol errors. Only the kernel counts them; for QAM only with soft margins, and at the job's own gain.
    """

    samples: Array
    multipliers: Array | None
    power: Array
    margin: Array
    leakage: Array
    evaluations: Array
    done: Array
    ripple: Array
    user_margins: Array | None = None
    log_errors: Array | None = None

    def select(self, which: Array) -> "SymbolResults":
        return dataclasses.replace(
            self, **{name: value[which] for name, value in vars(self).items() if value is not None}
        )

    def update(self, which: Array, other: "SymbolResults") -> None:
        """Replace these jobs' rows."""
        for name, value in vars(self).items():
            if value is not None:
                value[which] = getattr(other, name)

    def take_retry(self, which: Array, tried: "SymbolResults", kept: Array) -> None:
        """Count the evaluations of another try at these jobs, and take its rows where `kept`."""
        spent = self.evaluations[which] + tried.evaluations
        self.update(which[kept], tried.select(kept))
        self.evaluations[which] = spent

    @classmethod
    def blank(
        cls, constraints: Constraints, jobs: SymbolJobs, complex_type: Any, by_user: bool = False
    ) -> "SymbolResults":
        """Room for the answers, holding copies of the jobs' starting values."""
        count, (_, carriers, _, antennas) = len(jobs.channel), constraints.rows.shape
        real_type = np.finfo(complex_type).dtype
        empty = np.empty((count, carriers, antennas), complex_type)
        return cls(
            samples=empty if jobs.samples is None else jobs.samples.astype(complex_type, "C"),
            multipliers=None if jobs.multipliers is None else jobs.multipliers.astype(complex_type, "C"),
            power=np.zeros((count, constraints.num_looks, carriers), real_type),
            margin=np.zeros(count, real_type),
            leakage=np.zeros(count, real_type),
            evaluations=np.zeros(count, np.int32),
            done=np.zeros(count, bool),
            ripple=np.zeros(count, real_type),
            user_margins=np.empty((count, constraints.num_users), real_type) if by_user else None,
            log_errors=np.empty((count, constraints.num_users), real_type) if by_user else None,
        )


@dataclass(frozen=True)
class Backend:
    """`run` does the work; `lanes` jobs advance side by side, and `floor_db` is the ISL it can resolve."""

    name: str
    run: Callable[[Constraints, SymbolJobs, OptimiserRule], SymbolResults]
    lanes: int
    floor_db: float
