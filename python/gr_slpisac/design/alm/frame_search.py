"""The state of the search for one hard frame: a symbol's best waveform is replaced only by a better one."""

import dataclasses
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array
from gr_slpisac.design.backend import OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.frame_task import FrameTask
from gr_slpisac.design.metrics import normalised_isl
from gr_slpisac.design.scaling import Constraints

# The margin that counts as met, with room for rounding.
MET = 1.0001
_FEWEST_EVALUATIONS = 4
_RESTART_JOBS, _RESTART_SPREADS_RAD = 32, (0.5, 1.5)


class OutOfTime(Exception):
    """The frame's deadline has passed, or an OFDM symbol's budget is spent."""


class FrameSearch:
    """`best`, `margin`, `power`, `ripple` and `leakage` describe each symbol's waveform; `goal` is the margin held.

    It begins with the frame's `jobs` of the direct pass, and their `outcome`. `spent` counts each symbol's
    evaluations.
    """

    def __init__(
        self, task: FrameTask, jobs: SymbolJobs, rule: OptimiserRule, give_up_s: float, outcome: SymbolResults
    ) -> None:
        self.task, self.rule, self.give_up_s = task, rule, give_up_s
        self.constraints, self.channel = task.constraints.only(int(jobs.channel[0])), 0
        self._jobs, self.symbols = jobs, jobs.symbols
        self.every_symbol, self.spent = np.arange(len(self.symbols)), outcome.evaluations.astype(int)
        self._rng = np.random.default_rng(0)
        self.first_level = float(jobs.level[0])
        self._begin(outcome)

    def _begin(self, outcome: SymbolResults) -> None:
        self.best = outcome.samples.copy()
        self.margin, self.power, self.leakage, self.ripple = (
            part.astype(float) for part in (outcome.margin, outcome.power, outcome.leakage, outcome.ripple)
        )
        self.level, self.goal = self.first_level, MET
        self._record: tuple[tuple[float, ...], Any] | None = None

    def begin_again(self, constraints: Constraints) -> None:
        """Take the direct pass anew, with other margins. Out of time, the search stays as it was."""
        jobs = dataclasses.replace(self._jobs, channel=np.zeros_like(self._jobs.channel))
        outcome = self._run(constraints, self.every_symbol, jobs, self.rule)
        self.constraints = constraints
        self._begin(outcome)

    def run(
        self,
        which: Array,
        samples: Array,
        duals: Array | None,
        aim: ArrayLike,
        goal: float,
        weight: float,
        levels: Array | None = None,
        **rule: float,
    ) -> SymbolResults:
        cells = None if self._jobs.cells is None else self._jobs.cells[which]
        weight /= self.constraints.look_overlap
        level = self.level if levels is None else levels
        jobs = SymbolJobs.of(
            0, self.symbols[which], samples, duals, cells, aim=aim, goal=goal, level=level, weight=weight
        )
        # Only a zone's multipliers need fixed steps.
        changes = {"heavy_ball": self.constraints.has_zone and weight > 0, "beam_multipliers": False}
        changes |= {"pad": 1e-4, "multiplier_cap": 10.0, "level_floor": 0.0, **rule}  # type: ignore[dict-item]
        return self._run(self.constraints, which, jobs, dataclasses.replace(self.rule, **changes))

    def _run(self, constraints: Constraints, which: Array, jobs: SymbolJobs, rule: OptimiserRule) -> SymbolResults:
        seconds, allowed = self.give_up_s - time.perf_counter(), rule.max_evaluations
        if budget := self.task.options.evaluations:
            allowed = min(allowed, int(((budget - self.spent[which]) // np.bincount(which)[which]).min()))
        if seconds <= 0 or allowed < _FEWEST_EVALUATIONS:
            raise OutOfTime
        self.task.cancellation.check()
        waves = -(-len(which) // self.task.backend.lanes)
        rule = dataclasses.replace(rule, seconds=seconds / waves, max_evaluations=allowed)
        outcome = self.task.backend.run(constraints, jobs, rule)
        np.add.at(self.spent, which, outcome.evaluations)
        return outcome

    def no_duals(self, count: int) -> Array:
        return np.zeros((count, self.best.shape[1], self.constraints.num_multipliers), self.best.dtype)

    def error(self, power: Array) -> Array:
        """Each symbol's ripple about the present level, for its worst look."""
        return ((power[..., self.constraints.active] / self.level - 1) ** 2).mean(axis=2).max(axis=1)

    def errors(self) -> Array:
        """Those of the best waveforms."""
        return self.ripple.copy() if self.constraints.has_zone else self.error(self.power)

    def mean_power(self, power: Array) -> float:
        """The dimmest look's."""
        return float(power[..., self.constraints.active].mean(axis=(0, 2)).min())

    def offer(self, which: Array, outcome: SymbolResults) -> None:
        """Keep each waveform that is better: by margin up to the goal, then leakage, then flatness."""
        limit = self.rule.leakage_limit
        errors, own_errors = outcome.ripple if self.constraints.has_zone else self.error(outcome.power), self.errors()
        for job, symbol in enumerate(which):
            offered = (-min(outcome.margin[job], self.goal), max(outcome.leakage[job], limit), errors[job])
            held = (-min(self.margin[symbol], self.goal), max(self.leakage[symbol], limit), own_errors[symbol])
            if offered < held:
                self.best[symbol], self.power[symbol] = outcome.samples[job], outcome.power[job]
                self.margin[symbol], self.leakage[symbol] = outcome.margin[job], outcome.leakage[job]
                own_errors[symbol] = self.ripple[symbol] = errors[job]
        self._keep_record()

    def _standing(self) -> tuple[float, ...]:
        """Lower is better: the frame's margin, illumination, leakage and ISL, in that order."""
        brightness = min(self.mean_power(self.power), self.rule.level_floor)
        leakage = max(self.leakage.mean(), self.rule.leakage_limit)
        return (-min(self.margin.min(), self.goal), -brightness, leakage, self.isl())

    def _keep_record(self) -> None:
        # Symbols are judged against the present level, so a change of level can undo a good frame.
        standing = self._standing()
        if self._record is None or standing < (-min(-self._record[0][0], self.goal), *self._record[0][1:]):
            arrays = (self.best, self.margin, self.power, self.leakage, self.ripple)
            state = (*(array.copy() for array in arrays), self.level)
            self._record = (standing, state)

    def return_to_record(self) -> None:
        if self._record:
            *arrays, self.level = self._record[1]
            self.best, self.margin, self.power, self.leakage, self.ripple = (array.copy() for array in arrays)

    def scatter(self, which: Array, jobs: int = _RESTART_JOBS) -> tuple[Array, Array]:
        """Several scattered copies of these symbols' best waveforms: a way out of a poor local optimum."""
        copies = np.repeat(which, max(2, jobs // len(which)))
        spreads = self._rng.uniform(*_RESTART_SPREADS_RAD, (len(copies), 1, 1))
        turns = spreads * self._rng.standard_normal((len(copies), *self.best.shape[1:]))
        return copies, self.best[copies] * np.exp(1j * turns)

    def repair(self, which: Array, samples: Array, aim: float, evaluations: int, **rule: Any) -> None:
        """Move the samples no further than the margins and the leakage need."""
        outcome = self.run(
            which, samples, None, aim * self.goal, self.goal, 0, tolerance=np.inf, max_evaluations=evaluations, **rule
        )
        self.offer(which, outcome)

    def is_dim(self, power: Array) -> bool:
        return self.mean_power(power) < self.rule.level_floor

    def isl(self) -> float:
        """The worst look's, or with a zone the mean of what it has left."""
        if self.constraints.has_zone:
            return float(self.ripple.mean())
        return float(normalised_isl(self.power.swapaxes(0, 1), self.constraints.active).max())

    def is_finished(self) -> bool:
        return (
            self.isl() <= self.rule.tolerance
            and not self.is_dim(self.power)
            and self.leakage.max() <= self.rule.leakage_limit
        )
