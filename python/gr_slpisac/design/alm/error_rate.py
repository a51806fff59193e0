"""The lowest expected error rate, in about a fixed time, with the radar's needs as constraints.

Near its operating point the error rate falls e-fold for each deviation^2 / margin that a margin gains, so only
the margins just under a knee matter. Their cost is a squared hinge in units of each user's noise. The knee
adapts in each OFDM symbol; then the cost fades until the constraints hold, which they can on any channel.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.direct import direct_jobs, direct_rule, measurements_of, run_direct
from gr_slpisac.design.backend import OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.sharing import share_out


@dataclass(frozen=True)
class _Tuning:
    """Those with the lowest error rates on random channels, from 2 x 1 to 8 x 4 and over 20 dB of SNR.

    `first_knee` is relative to the margin that zero forcing would give. The rest are `OptimiserRule`'s.
    """

    least_evaluations: int = 56
    step: float = 2.1
    momentum: float = 0.55
    dual_rate: float = 0.34
    beam_rate: float = 0.32
    knee_rate: float = 0.075
    knee_width: float = 0.9
    first_knee: float = 1.2
    weight: float = 0.49


_RULE_FIELDS = ("step", "momentum", "dual_rate", "beam_rate", "knee_rate", "knee_width")
_FLAT = _Tuning()
_QAM = _Tuning(step=1.9, momentum=0.35, dual_rate=0.3, first_knee=1.55)
_ZONE = _Tuning(100, step=1.0, dual_rate=0.4, knee_rate=0.05, knee_width=0.5, weight=0.42)
_REGULARISATION, _FADE = 0.08, 0.93
# Under a knee of _SOFT_KNEE deviations the error rate is nearly linear in the margin, and the cost is softer.
_STIFFNESS, _SOFT_KNEE = 2.1, 1.65
_QAM_GAIN = 0.95
_MOST_EVALUATIONS = 600
_RESTARTS = 3
_CLEARLY_MISSED, _BRIEF_FADE_EVALUATIONS = 2.5, 20
_BRIGHTER_LEVELS = (1.0, 1.15, 1.3, 1.5)


def _rule(task: FrameTask, tuning: _Tuning) -> OptimiserRule:
    options, direct, least = task.options, direct_rule(task), tuning.least_evaluations
    if options.evaluations:
        # The rest of a budget is for the constraints.
        least = max(options.evaluations - max(round(0.3 * options.evaluations), 25), options.evaluations // 3)
    waves = math.ceil(task.problem.frame_shape[0] / task.backend.lanes)
    return dataclasses.replace(
        direct,
        heavy_ball=True,
        soft_margins=True,
        beam_multipliers=True,
        max_evaluations=options.evaluations or direct.max_evaluations + _MOST_EVALUATIONS,
        least_evaluations=least,
        adapting_evaluations=least,
        multiplier_cap=10.0,
        seconds=(options.deadline_s or math.inf) / waves,
        regularisation=_REGULARISATION,
        fade=_FADE,
        pad=0.0,
        **{name: getattr(tuning, name) for name in _RULE_FIELDS},
    )


def solve(task: FrameTask) -> FrameSolution:
    """Heavy-ball steps, whichever ALM method is named: the cost moves at each step, so no line search applies."""
    tuning = _ZONE if task.constraints.has_zone else _QAM if task.problem.modulations.has_qam else _FLAT
    constraints, knee, gave_way = share_out(task.constraints)
    task, problem = dataclasses.replace(task, constraints=constraints), task.problem
    rule, count, required = _rule(task, tuning), problem.num_frames, constraints.required
    mean_square = (required**2).sum(axis=(1, 2)) / np.maximum((required > 0).sum(axis=(1, 2)), 1)
    stiffness = np.maximum(_STIFFNESS * mean_square / (1 + (_SOFT_KNEE / knee) ** 2), 1e-30)
    targets = {"aim": tuning.first_knee * knee, "gain": _QAM_GAIN * knee, "stiffness": stiffness}
    jobs = direct_jobs(task, goal=-math.inf, weight=tuning.weight, **targets)
    outcome = run_direct(task, jobs, rule)
    is_bounded = bool(task.options.evaluations or task.options.deadline_s)
    for attempt in range(_RESTARTS):
        if is_bounded or outcome.done.all():
            break
        _restart(task, jobs, rule, outcome, np.flatnonzero(~outcome.done), attempt)
    if not (is_bounded or outcome.done.all()):
        _spare_the_users(task, jobs, rule, outcome)
    measured, unmeasured = measurements_of(task, jobs, outcome)
    return FrameSolution(
        samples=outcome.samples.reshape(count, *problem.frame_shape),
        iterations=outcome.evaluations.reshape(count, -1).sum(axis=1) / problem.frame_shape[0],
        timed_out=~outcome.done.reshape(count, -1).all(axis=1) & is_bounded,
        measurements=measured,
        unmeasured=unmeasured,
        shares=gave_way * np.ones((count, 1)),
    )


def _restart(
    task: FrameTask, jobs: SymbolJobs, rule: OptimiserRule, outcome: SymbolResults, stuck: Array, attempt: int
) -> None:
    """Fixed steps can circle, or end in a local optimum. Take smaller ones, from a scattered start."""
    turns = np.random.default_rng(attempt).standard_normal(outcome.samples.shape[1:])
    again = dataclasses.replace(jobs.select(stuck), samples=outcome.samples[stuck] * np.exp(0.5j * turns))
    slower = dataclasses.replace(rule, step=rule.step / (attempt + 2), beam_rate=rule.beam_rate / (attempt + 2))
    tried = task.backend.run(task.constraints, again, slower)
    outcome.take_retry(stuck, tried, tried.done | (tried.ripple < outcome.ripple[stuck]))


def _spare_the_users(task: FrameTask, jobs: SymbolJobs, rule: OptimiserRule, outcome: SymbolResults) -> None:
    """A frame that misses its constraints even with the users' cost faded away should not lose the users too."""
    length = task.problem.frame_shape[0]
    is_missed = outcome.ripple.reshape(-1, length).mean(axis=1) > _CLEARLY_MISSED * rule.tolerance
    brief = dataclasses.replace(rule, max_evaluations=rule.least_evaluations + _BRIEF_FADE_EVALUATIONS)
    for factor in _BRIGHTER_LEVELS:
        if not len(again := np.flatnonzero(np.repeat(is_missed, length))):
            return
        own = jobs.select(again)
        tried = task.backend.run(task.constraints, dataclasses.replace(own, level=own.level * factor), brief)
        outcome.take_retry(again, tried, np.ones(len(again), bool))
        # Steps that never settle end at any power, and the radar should not lose that as well.
        power = outcome.power[..., task.constraints.active].reshape(len(is_missed), length, outcome.power.shape[1], -1)
        is_missed &= power.mean(axis=(1, 3)).min(axis=1) < rule.level_floor
