"""The readable back end: the augmented Lagrangian method in NumPy, in double precision."""

import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.lagrangian import Lagrangian
from gr_slpisac.design.alm.steps import ConjugateGradient, HeavyBall
from gr_slpisac.design.backend import Backend, OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.scaling import Constraints

_JOBS_AT_ONCE = 64


def numpy_backend(check: Callable[[], None] = lambda: None) -> Backend:
    """`check` is called often, and may raise to end the work."""
    return Backend("numpy", functools.partial(_run, check=check), lanes=_JOBS_AT_ONCE, floor_db=-280)


def _run(constraints: Constraints, jobs: SymbolJobs, rule: OptimiserRule, check: Callable[[], None]) -> SymbolResults:
    outcome = SymbolResults.blank(constraints, jobs, np.complex128)
    for channel in np.unique(jobs.channel):
        sharing = np.flatnonzero(jobs.channel == channel)
        for first in range(0, len(sharing), _JOBS_AT_ONCE):
            _iterate(constraints, jobs, sharing[first : first + _JOBS_AT_ONCE], rule, outcome, check)
    return outcome


def _iterate(
    constraints: Constraints,
    jobs: SymbolJobs,
    running: Array,
    rule: OptimiserRule,
    outcome: SymbolResults,
    check: Callable[[], None],
) -> None:
    lagrangian = Lagrangian(constraints, jobs, running, rule)
    cold = jobs.samples is None
    start = lagrangian.zero_forcing_start() if cold else np.moveaxis(outcome.samples[running], 0, -1).copy()
    steps = (HeavyBall if rule.heavy_ball else ConjugateGradient)(
        dataclasses.replace(rule, step=rule.step / lagrangian.curvature), start
    )
    give_up_s = time.perf_counter() + rule.seconds
    evaluations = 0
    while len(running):
        check()
        samples = steps.samples
        now = lagrangian.evaluate(samples, steps.dual_rate())
        evaluations += 1
        done = (
            (now.margin >= jobs.goal[running])
            & (now.ripple <= rule.tolerance)
            & (evaluations >= rule.least_evaluations)
            & (now.power.mean(axis=0).min(axis=0) >= rule.level_floor)
            & (now.leakage <= rule.leakage_limit)
        )
        spent = evaluations >= rule.max_evaluations or time.perf_counter() > give_up_s
        leaving = done | steps.accepts(now.cost) | rule.is_strict if spent else done
        gradient = now.gradient
        if rule.heavy_ball and rule.calm_ripple < np.inf:
            gradient = gradient * np.minimum(rule.calm_ripple / (now.ripple + 1e-30), 1)
        steps.advance(now.cost, gradient)
        if rule.soft_margins:
            lagrangian.soften(evaluations, now.shortfall)
        if leaving.any():
            left = running[leaving]
            outcome.samples[left] = np.moveaxis(samples[..., leaving], -1, 0)
            if outcome.multipliers is not None:
                outcome.multipliers[left] = np.moveaxis(lagrangian.packed_multipliers()[..., leaving], -1, 0)
            looks = np.arange(constraints.num_looks)
            outcome.power[np.ix_(left, looks, constraints.active)] = now.power[..., leaving].T
            outcome.ripple[left] = now.ripple[leaving]
            outcome.margin[left], outcome.leakage[left] = now.margin[leaving], now.leakage[leaving]
            outcome.evaluations[left], outcome.done[left] = evaluations, done[leaving]
            running = running[~leaving]
            lagrangian.keep(~leaving)
            steps.keep(~leaving)
