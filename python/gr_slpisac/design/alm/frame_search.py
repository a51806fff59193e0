"""The state of the search for one hard frame: a symbol's best waveform is replaced only by a better one."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.jobs import OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.frame_task import FrameTask
from gr_slpisac.design.metrics import normalised_isl

# Each symbol's samples, worst margin, power toward the target, and leakage.
Waveforms = Sequence[Array]

# The margin that counts as met, with room for rounding.
MET = 1.0001
_RESTART_JOBS, _RESTART_SPREADS_RAD = 32, (0.5, 1.5)


class OutOfTime(Exception):
    """The frame's deadline has passed."""


class FrameSearch:
    """`best`, `margin`, `power` and `leakage` describe each symbol's waveform; `goal` is the margin held."""

    def __init__(
        self, task: FrameTask, frame: int, rule: OptimiserRule, level: float, give_up_s: float, waveforms: Waveforms
    ) -> None:
        self.task, self.rule, self.give_up_s = task, rule, give_up_s
        self.channel, self.symbols = task.constraints.channel_of(frame), task.problem.frames[frame]
        self.constraints = task.constraints
        self.best, self.margin, self.power, self.leakage = (
            waveforms[0].copy(),
            *(part.astype(float) for part in waveforms[1:]),
        )
        self.every_symbol = np.arange(len(self.symbols))
        self._rng = np.random.default_rng(0)
        self.level, self.goal, self.first_level = level, MET, level
        self._record: tuple[tuple[float, ...], Any] | None = None
        self.evaluations = 0

    def run(
        self,
        which: Array,
        samples: Array,
        duals: Array | None,
        aim: ArrayLike,
        goal: float,
        weight: float,
        **rule: float,
    ) -> SymbolResults:
        seconds = self.give_up_s - time.perf_counter()
        if seconds <= 0:
            raise OutOfTime
        self.task.cancellation.check()
        waves = -(-len(which) // self.task.backend.lanes)
        jobs = SymbolJobs.of(
            self.channel, self.symbols[which], samples, duals, aim=aim, goal=goal, level=self.level, weight=weight
        )
        changes = {"pad": 1e-4, "multiplier_cap": 10.0, "level_floor": 0.0, "seconds": seconds / waves, **rule}
        outcome = self.task.backend.run(self.constraints, jobs, dataclasses.replace(self.rule, **changes))  # type: ignore[arg-type]
        self.evaluations += int(outcome.evaluations.sum())
        return outcome

    def no_duals(self, count: int) -> Array:
        return np.zeros((count, self.best.shape[1], self.constraints.num_multipliers), self.best.dtype)

    def error(self, power: Array) -> Array:
        return ((power[:, self.constraints.active] / self.level - 1) ** 2).mean(axis=1)

    def offer(self, which: Array, outcome: SymbolResults) -> None:
        """Keep each waveform that is better: by margin up to the goal, then leakage, then flatness."""
        limit = self.rule.leakage_limit
        errors, own_errors = self.error(outcome.power), self.error(self.power)
        for job, symbol in enumerate(which):
            offered = (-min(outcome.margin[job], self.goal), max(outcome.leakage[job], limit), errors[job])
            held = (-min(self.margin[symbol], self.goal), max(self.leakage[symbol], limit), own_errors[symbol])
            if offered < held:
                self.best[symbol], self.power[symbol] = outcome.samples[job], outcome.power[job]
                self.margin[symbol], self.leakage[symbol] = outcome.margin[job], outcome.leakage[job]
                own_errors[symbol] = errors[job]
        self._keep_record()

    def _standing(self) -> tuple[float, ...]:
        """Lower is better: the frame's margin, illumination, leakage and ISL, in that order."""
        brightness = min(self.power[:, self.constraints.active].mean(), self.rule.level_floor)
        leakage = max(self.leakage.mean(), self.rule.leakage_limit)
        return (-min(self.margin.min(), self.goal), -brightness, leakage, self.isl())

    def _keep_record(self) -> None:
        # Symbols are judged against the present level, so a change of level can undo a good frame.
        standing = self._standing()
        if self._record is None or standing < (-min(-self._record[0][0], self.goal), *self._record[0][1:]):
            state = (self.best.copy(), self.margin.copy(), self.power.copy(), self.leakage.copy(), self.level)
            self._record = (standing, state)

    def return_to_record(self) -> None:
        if self._record:
            *arrays, self.level = self._record[1]
            self.best, self.margin, self.power, self.leakage = (array.copy() for array in arrays)

    def scatter(self, which: Array) -> tuple[Array, Array]:
        """Several scattered copies of these symbols' best waveforms: a way out of a poor local optimum."""
        copies = np.repeat(which, max(2, _RESTART_JOBS // len(which)))
        spreads = self._rng.uniform(*_RESTART_SPREADS_RAD, (len(copies), 1, 1))
        turns = spreads * self._rng.standard_normal((len(copies), *self.best.shape[1:]))
        return copies, self.best[copies] * np.exp(1j * turns)

    def repair(self, which: Array, samples: Array, aim: float, evaluations: int, **rule: float) -> None:
        """Move the samples no further than the margins and the leakage need."""
        outcome = self.run(
            which, samples, None, aim * self.goal, self.goal, 0, tolerance=np.inf, max_evaluations=evaluations, **rule
        )
        self.offer(which, outcome)

    def is_dim(self, power: Array) -> bool:
        return power[:, self.constraints.active].mean() < self.rule.level_floor

    def isl(self) -> float:
        return float(normalised_isl(self.power, self.constraints.active))

    def is_finished(self) -> bool:
        return (
            self.isl() <= self.rule.tolerance
            and not self.is_dim(self.power)
            and self.leakage.max() <= self.rule.leakage_limit
        )
