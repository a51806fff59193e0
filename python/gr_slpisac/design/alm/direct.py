"""The augmented Lagrangian method on whole frames.

Most frames are done after one direct pass, in which all their symbols aim at one level of power toward
the target. The rest are barely feasible, infeasible, or have no flat beam at that level, and get a search.
"""

import dataclasses
import math
import time

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.frame_search import MET, FrameSearch, OutOfTime
from gr_slpisac.design.alm.jobs import OptimiserRule, SymbolJobs
from gr_slpisac.design.alm.margin_search import secure_margins
from gr_slpisac.design.alm.sidelobe_search import hold_isl, lower_sidelobes
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import Measurements

_AIM, _PAD = 1.025, 0.002
_WEIGHT = 0.33
# Step, momentum and the start's regularisation: those with the fewest evaluations on random channels.
_CONJUGATE_GRADIENT, _HEAVY_BALL = (1.5, 0.6, 0.035), (2.0, 0.52, 0.08)
# On an infeasible symbol large multipliers swing the margins about, and a deadline may catch them low.
_CAP, _CAP_UNDER_DEADLINE = 1.5, 0.25
_LEVEL_HEADROOM = 1.02
# Below this share of isotropic power, flatness is harder to reach than the power is to spare.
_LOWEST_LEVEL = 0.5
# The rest of a deadline is kept for the margins of frames that the direct pass does not finish.
_DIRECT_SHARE_OF_DEADLINE = 0.35


def direct_rule(task: FrameTask) -> OptimiserRule:
    """The rule of the direct pass. A frame whose symbols are all done by it meets everything."""
    options, constraints = task.options, task.constraints
    ripple = 10 ** (max(options.isl_db, task.backend.floor_db) / 20)
    leakage_limit = 0.995 * 10 ** (options.leakage_db / 10)
    waves = math.ceil(task.problem.frame_shape[0] / task.backend.lanes)
    # The two boundaries of a narrow PSK sector, or of BPSK, act together and double the curvature.
    curvature = 2 * max(constraints.sine, constraints.cosine) ** 2
    heavy_ball = options.method == "alm-heavy-ball"
    step, momentum, regularisation = _HEAVY_BALL if heavy_ball else _CONJUGATE_GRADIENT
    return OptimiserRule(
        heavy_ball=heavy_ball,
        max_evaluations=round(100 - 5 * max(options.isl_db, task.backend.floor_db)),
        pad=_PAD,
        tolerance=0.99 * (ripple / (1 + ripple)) ** 2,
        level_floor=constraints.level_floor * (1 + 1e-5),
        leakage_limit=leakage_limit,
        leakage_aim=0.8 * leakage_limit,
        multiplier_cap=_CAP_UNDER_DEADLINE if options.deadline_s else _CAP,
        step=step / curvature,
        momentum=momentum,
        regularisation=regularisation,
        seconds=(options.deadline_s or math.inf) * _DIRECT_SHARE_OF_DEADLINE / waves,
    )


def direct_jobs(task: FrameTask) -> SymbolJobs:
    """Every symbol of every frame, from a cold start."""
    problem, constraints = task.problem, task.constraints
    symbols = problem.frames.reshape(-1, problem.num_carriers, problem.num_users)
    channel = np.arange(len(symbols)) // problem.frame_shape[0] if len(constraints.rows) > 1 else 0
    level = max(constraints.level_floor * _LEVEL_HEADROOM, _LOWEST_LEVEL * constraints.isotropic_level)
    return SymbolJobs.of(channel, symbols, None, None, aim=_AIM, goal=MET, level=level, weight=_WEIGHT)


def _finish_hard_frame(search: FrameSearch) -> bool:
    """Margins first, and then the sidelobes at that margin. False if the deadline ended the search."""
    try:
        secure_margins(search)
        lower_sidelobes(search)
        if search.task.options.priority == "sensing":
            hold_isl(search)
    except OutOfTime:
        search.return_to_record()
        return False
    return True


def solve(task: FrameTask) -> FrameSolution:
    """ALM-RCG, or the same with heavy-ball steps in the direct pass."""
    started_s = time.perf_counter()
    problem, rule, jobs = task.problem, direct_rule(task), direct_jobs(task)
    outcome = task.backend.run(task.constraints, jobs, rule)

    def by_frame(values: Array) -> Array:
        return values.reshape(problem.num_frames, problem.frame_shape[0], *values.shape[1:])

    waveforms = [by_frame(values) for values in (outcome.samples, outcome.margin, outcome.power, outcome.leakage)]
    iterations = by_frame(outcome.evaluations).mean(axis=1)
    seconds = (time.perf_counter() - started_s) * iterations / iterations.sum()
    timed_out = np.zeros(problem.num_frames, bool)
    for frame in np.flatnonzero(~by_frame(outcome.done).all(axis=1)).tolist():
        resumed_s = time.perf_counter()
        give_up_s = resumed_s + (task.options.deadline_s or math.inf) - seconds[frame]
        own = [values[frame] for values in waveforms]
        search = FrameSearch(
            task, frame, dataclasses.replace(rule, heavy_ball=False), float(jobs.level[0]), give_up_s, own
        )
        timed_out[frame] = not _finish_hard_frame(search)
        for values, best in zip(waveforms, (search.best, search.margin, search.power, search.leakage), strict=True):
            values[frame] = best
        iterations[frame] += search.evaluations / problem.frame_shape[0]
        seconds[frame] += time.perf_counter() - resumed_s

    samples, margins, power, leakage = waveforms
    measured = Measurements(
        power, margins.min(axis=1).astype(float), leakage.mean(axis=1, dtype=float), np.zeros(problem.num_frames)
    )
    # The back end does not see the users who were given up.
    return FrameSolution(samples, iterations, seconds, timed_out, None if task.constraints.hopeless.any() else measured)
