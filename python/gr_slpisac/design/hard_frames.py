"""Frames that the direct pass does not finish: barely feasible, infeasible, or with no flat beam.

Margins come first. Once every symbol has a waveform that meets them, or comes as near as it can, the
sidelobes are lowered at that margin, and a symbol's best waveform is replaced only by a better one.
"""

import dataclasses
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array
from gr_slpisac.design.jobs import Jobs, Outcome, Rule
from gr_slpisac.design.max_margin import raise_margins
from gr_slpisac.design.metrics import normalised_isl
from gr_slpisac.design.task import Task

_MET = 1.0001
# Of the best worst-case margin, this much is held when the target is out of reach. The rest buys ISL.
_HELD_SHARE = 0.95
_AIM = 1.002
# The paper's penalty grows from round to round; these are its inverse.
_SEARCH_WEIGHTS = (0.25, 0.25, 0.15, 0.15, 0.1, 0.1, 0.06, 0.06)
_FINAL_WEIGHTS = (0.1, 0.03, 0.01)
_MOST_ATTEMPTS = 12
_WORTHWHILE_GAIN = 0.5
# The nearer to flat a frame is, the more fruitless restarts it is worth.
_PROMISING, _VERY_PROMISING, _NEARLY_FLAT = 1e-2, 5e-4, 1e-5
_LEVEL_HEADROOM = 1.005
_REPAIR_CAP = 0.1
# Of the weakest user's margin with all the power to itself. The best margin is about 0.3 of that.
_MODEST_SHARE = 0.2
_RESTART_JOBS, _RESTART_WEIGHT = 32, 0.5
_RESTART_SPREADS_RAD = (0.5, 1.5)
_SENSING_MARGINS = (0.97, 0.93, 0.88, 0.8, 0.7, 0.55, 0.4, 0.2, 0.0, -1.0, -1e3)


class _OutOfTime(Exception):
    pass


class HardFrame:
    """The search for one frame. `best`, `margin`, `power` and `leakage` describe each symbol's waveform."""

    def __init__(self, task: Task, frame: int, rule: Rule, level: float, give_up_s: float) -> None:
        self._task, self._rule, self._give_up_s = task, rule, give_up_s
        self._channel, self._symbols = task.constraints.channel_of(frame), task.problem.frames[frame]
        self._all = np.arange(len(self._symbols))
        self._rng = np.random.default_rng(0)
        self.level, self.goal, self._first_level = level, _MET, level
        self._record: tuple[tuple[float, ...], Any] | None = None
        self.evaluations, self.timed_out = 0, False

    def solve(self, samples: Array, margin: Array, power: Array, leakage: Array) -> tuple[Array, Array, Array, Array]:
        """Continue from what the direct pass gave each symbol, and return the same for the best found."""
        self.best, self.margin, self.power, self.leakage = (
            samples.copy(),
            *(values.astype(float) for values in (margin, power, leakage)),
        )
        try:
            self._secure_margins()
            self._lower_sidelobes()
            if self._task.options.priority == "sensing":
                self._hold_isl()
        except _OutOfTime:
            self.timed_out = True
            self._return_to_record()
        return self.best, self.margin, self.power, self.leakage

    def _run(
        self,
        which: Array,
        samples: Array,
        duals: Array | None,
        aim: ArrayLike,
        goal: float,
        weight: float,
        **rule: float,
    ) -> Outcome:
        seconds = self._give_up_s - time.perf_counter()
        if seconds <= 0:
            raise _OutOfTime
        self._task.cancellation.check()
        waves = -(-len(which) // self._task.backend.lanes)
        jobs = Jobs.of(
            self._channel,
            self._symbols[which],
            samples,
            duals,
            aim=aim,
            goal=goal,
            level=self.level,
            weight=weight,
        )
        changes = {
            "pad": 1e-4,
            "multiplier_cap": 10.0,
            "level_floor": 0.0,
            "seconds": seconds / waves,
            **rule,
        }
        outcome = self._task.backend.run(self._task.constraints, jobs, dataclasses.replace(self._rule, **changes))  # type: ignore[arg-type]
        self.evaluations += int(outcome.evaluations.sum())
        return outcome

    def _no_duals(self, count: int) -> Array:
        return np.zeros((count, self.best.shape[1], self._task.constraints.num_multipliers), self.best.dtype)

    def _error(self, power: Array) -> Array:
        return ((power[:, self._task.constraints.active] / self.level - 1) ** 2).mean(axis=1)

    def _offer(self, which: Array, outcome: Outcome) -> None:
        """Keep each waveform that is better: by margin up to the goal, then leakage, then flatness."""
        limit = self._rule.leakage_limit
        errors, own_errors = self._error(outcome.power), self._error(self.power)
        for job, symbol in enumerate(which):
            offered = (-min(outcome.margin[job], self.goal), max(outcome.leakage[job], limit), errors[job])
            held = (
                -min(self.margin[symbol], self.goal),
                max(self.leakage[symbol], limit),
                own_errors[symbol],
            )
            if offered < held:
                self.best[symbol], self.power[symbol] = outcome.samples[job], outcome.power[job]
                self.margin[symbol], self.leakage[symbol] = outcome.margin[job], outcome.leakage[job]
                own_errors[symbol] = errors[job]
        self._keep_record()

    def _standing(self) -> tuple[float, ...]:
        """Lower is better: the frame's margin, illumination, leakage and ISL, in that order."""
        brightness = min(self.power[:, self._task.constraints.active].mean(), self._rule.level_floor)
        leakage = max(self.leakage.mean(), self._rule.leakage_limit)
        return (-min(self.margin.min(), self.goal), -brightness, leakage, self._isl())

    def _keep_record(self) -> None:
        # Symbols are judged against the present level, so a change of level can undo a good frame.
        standing = self._standing()
        if self._record is None or standing < (-min(-self._record[0][0], self.goal), *self._record[0][1:]):
            state = (self.best.copy(), self.margin.copy(), self.power.copy(), self.leakage.copy(), self.level)
            self._record = (standing, state)

    def _return_to_record(self) -> None:
        if self._record:
            *arrays, self.level = self._record[1]
            self.best, self.margin, self.power, self.leakage = (array.copy() for array in arrays)

    def _scatter(self, which: Array) -> tuple[Array, Array]:
        """Several scattered copies of these symbols' best waveforms: a way out of a poor local optimum."""
        copies = np.repeat(which, max(2, _RESTART_JOBS // len(which)))
        spreads = self._rng.uniform(*_RESTART_SPREADS_RAD, (len(copies), 1, 1))
        turns = spreads * self._rng.standard_normal((len(copies), *self.best.shape[1:]))
        return copies, self.best[copies] * np.exp(1j * turns)

    def _repair(self, which: Array, samples: Array, aim: float, evaluations: int, **rule: float) -> None:
        """Move the samples no further than the margins and the leakage need."""
        outcome = self._run(
            which, samples, None, aim * self.goal, self.goal, 0, tolerance=np.inf, max_evaluations=evaluations, **rule
        )
        self._offer(which, outcome)

    def _secure_margins(self) -> None:
        if self._give_up_s < np.inf:
            self._secure_modest_margin()
        # With small multipliers, a symbol that cannot be repaired still ends near its best margin. That
        # matters under a deadline, which may leave time for nothing more.
        needy = np.flatnonzero((self.margin < _MET) | (self.leakage > self._rule.leakage_limit))
        if len(needy):
            self._repair(needy, self.best[needy], 1.02, 80, multiplier_cap=_REPAIR_CAP)
        short = np.flatnonzero(self.margin < _MET)
        if len(short):
            self._raise_margins(short, self.best[short])
        # The worst symbols set the frame's margin. Near the target, more tries may yet reach it.
        for attempt in range(4):
            worst = self.margin.min()
            if worst >= _MET or (attempt and worst < 0.96):
                break
            self._raise_margins(
                *self._scatter(np.flatnonzero(self.margin < min(_MET, worst + 0.03 * abs(worst) + 1e-9)))
            )
        worst = self.margin.min()
        if worst < _MET:
            self.goal = worst - (1 - _HELD_SHARE) * abs(worst)

    def _secure_modest_margin(self) -> None:
        """Aiming far beyond reach leaves margins negative for a long time; a modest aim is met at once."""
        constraints = self._task.constraints
        needed = (constraints.required[self._channel] ** 2).sum(axis=0).max()
        modest = min(_MODEST_SHARE * constraints.sine * np.sqrt(self.best[0].size / (needed + 1e-300)), _MET)
        short = np.flatnonzero(self.margin < modest / 2)
        if len(short):
            self._offer(
                short,
                self._run(short, self.best[short], None, 1.1 * modest, modest, 0, tolerance=np.inf, max_evaluations=60),
            )

    def _raise_margins(self, which: Array, samples: Array) -> None:
        def run(samples: Array, duals: Array, aim: Array, evaluations: int) -> Outcome:
            outcome = self._run(
                which, samples, duals, aim, 1.004, 0, pad=0, tolerance=np.inf,
                max_evaluations=evaluations, update_period=2 * evaluations,
            )  # fmt: skip
            self._offer(which, outcome)
            return outcome

        rounds = raise_margins(self._task.constraints, self._channel, self._symbols[which], samples, run)
        for _ in rounds:
            if self.margin[which].min() >= _MET:
                break

    def _is_dim(self, power: Array) -> bool:
        return power[:, self._task.constraints.active].mean() < self._rule.level_floor

    def _isl(self) -> float:
        return float(normalised_isl(self.power, self._task.constraints.active))

    def _is_finished(self) -> bool:
        return (
            self._isl() <= self._rule.tolerance
            and not self._is_dim(self.power)
            and self.leakage.max() <= self._rule.leakage_limit
        )

    def _lower_sidelobes(self) -> None:
        if self._is_finished():
            return
        self._anneal(self._all, *self._search_level())
        self._persist()
        # The search follows the roughest symbols, and they may only be caught in a local optimum. A dim
        # beam takes the least from the users, so a frame that can be flat at all usually can be there.
        lowest = max(_LEVEL_HEADROOM * self._rule.level_floor, 0.5 * self._first_level)
        if not self._is_finished() and self._isl() < _PROMISING and self.level > 1.03 * lowest:
            self.level = lowest
            self._anneal(self._all, self.best, self._no_duals(len(self.best)))
            self._persist()
            self._return_to_record()

    def _persist(self) -> None:
        """Restart the roughest symbols for as long as that pays."""
        fruitless = 0
        for _ in range(_MOST_ATTEMPTS):
            isl = self._isl()
            if self._is_finished() or fruitless > (isl < _PROMISING) + 3 * (isl < _VERY_PROMISING):
                break
            self._restart_roughest()
            if self._isl() < _NEARLY_FLAT and not self._is_finished():
                self._anneal(self._all, *self._search_level())
                self._polish()
            fruitless = fruitless + 1 if self._isl() > _WORTHWHILE_GAIN * isl else 0
        self._brighten()
        self._return_to_record()

    def _polish(self) -> None:
        """At the edge of feasibility the last decades of ISL come slowly; give them one long run."""
        rough = np.flatnonzero(self._error(self.power) > self._rule.tolerance)
        if len(rough) and not self._is_finished():
            aim = self.goal + (_AIM - 1) / 3 * abs(self.goal)
            changes = {"pad": 0, "max_evaluations": 2000, "update_period": 40}
            self._offer(rough, self._run(rough, self.best[rough], None, aim, self.goal, _FINAL_WEIGHTS[0], **changes))

    def _restart_roughest(self) -> None:
        errors = self._error(self.power)
        if self._is_finished() or errors.max() <= self._rule.tolerance:
            return
        which, samples = self._scatter(np.flatnonzero(errors > max(0.1 * errors.max(), self._rule.tolerance)))
        # A flat beam first and the margins after it: the other order tends to leave holes in the beam.
        outcome = self._descend(which, samples, self._no_duals(len(which)), _RESTART_WEIGHT, 600)
        self._anneal(which, outcome.samples, np.asarray(outcome.multipliers) * (_FINAL_WEIGHTS[0] / _RESTART_WEIGHT))

    def _descend(
        self, which: Array, samples: Array, duals: Array | None, weight: float, evaluations: int = 200
    ) -> Outcome:
        aim = self.goal + (_AIM - 1) * abs(self.goal)
        outcome = self._run(
            which, samples, duals, aim, self.goal, weight, max_evaluations=evaluations, update_period=12
        )
        self._offer(which, outcome)
        return outcome

    def _search_level(self) -> tuple[Array, Array | None]:
        """Move the common level to where the symbols that cannot be flat would have it."""
        active, floor = self._task.constraints.active, self._rule.level_floor
        samples, duals, previous = self.best, self._no_duals(len(self.best)), _SEARCH_WEIGHTS[0]
        highest = 3 * max(floor, self._task.constraints.isotropic_level)
        for weight in _SEARCH_WEIGHTS:
            outcome = self._descend(self._all, samples, duals * (weight / previous), weight, 120)
            samples, duals, previous = outcome.samples, np.asarray(outcome.multipliers), weight
            if self._is_finished():
                break
            means, errors = outcome.power[:, active].mean(axis=1), self._error(outcome.power)
            # The slope of ISL against the level. Flat symbols follow any level, so they have no say.
            pull = (means / self.level - 1 + errors).sum() / max(errors.sum() / (errors.max() + 1e-30), 1)
            step = np.clip(0.5 * pull / np.sqrt(errors.max() + 1e-30), -0.15, 0.15)
            # The paper's illumination multiplier, capped like the others, acts as a higher level.
            self.level = min(max(self.level * (1 + step), self.level + _LEVEL_HEADROOM * floor - means.mean()), highest)
        return samples, duals * (_FINAL_WEIGHTS[0] / previous)

    def _anneal(self, which: Array, samples: Array, duals: Array | None) -> None:
        """Raise the penalty until the margins hold, and repair what is left."""
        previous = _FINAL_WEIGHTS[0]
        for weight in _FINAL_WEIGHTS:
            if self._is_finished():
                return
            outcome = self._descend(which, samples, np.asarray(duals) * (weight / previous), weight, 300)
            samples, duals, previous = outcome.samples, outcome.multipliers, weight
        self._repair(which, samples, _AIM, 200)

    def _brighten(self) -> None:
        """Raise the level while the frame is short of illumination and that helps."""
        for _ in range(4):
            if not self._is_dim(self.power):
                return
            mean = self.power[:, self._task.constraints.active].mean()
            self.level += min(2 * (1.003 * self._rule.level_floor - mean), 0.5 * self.level)
            self._anneal(self._all, self.best, self._no_duals(len(self.best)))

    def _hold_isl(self) -> None:
        """Lower the margin of the symbols that are not flat, until they are."""
        held = self.goal
        floor = self._rule.level_floor
        if not self._is_finished():
            self.level = max(self.power[:, self._task.constraints.active].mean(), 1.02 * floor, 0.1)
        for share in _SENSING_MARGINS:
            rough = np.flatnonzero(
                (self._error(self.power) > self._rule.tolerance) | (self.leakage > self._rule.leakage_limit)
            )
            if self._is_finished() or not len(rough):
                return
            self.goal = min(share * abs(held), held)
            self._descend(rough, self.best[rough], None, _SEARCH_WEIGHTS[0], 2 * self._rule.max_evaluations)
