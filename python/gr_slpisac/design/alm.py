"""The augmented Lagrangian method on whole frames.

Most frames are done after one direct pass, in which all their symbols aim at one level of power toward
the target. The rest go to `hard_frames`.
"""

import dataclasses
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gr_slpisac.design.hard_frames import HardFrame
from gr_slpisac.design.jobs import Jobs, Rule
from gr_slpisac.design.metrics import Measurements, measure
from gr_slpisac.design.task import Solution, Task

_AIM, _GOAL, _PAD = 1.04, 1.0001, 0.003
_WEIGHT = 0.25
_LEVEL_HEADROOM = 1.02
# Below this share of isotropic power, flatness is harder to reach than the power is to spare.
_LOWEST_LEVEL = 0.5
# The rest of a deadline is kept for the margins of frames that the direct pass does not finish.
_DIRECT_SHARE_OF_DEADLINE = 0.5


def direct_rule(task: Task) -> Rule:
    """The rule of the direct pass. A frame whose symbols are all done by it meets everything."""
    options, constraints = task.options, task.constraints
    ripple = 10 ** (max(options.isl_db, task.backend.floor_db) / 20)
    leakage_limit = 0.995 * 10 ** (options.leakage_db / 10)
    waves = math.ceil(task.problem.frame_shape[0] / task.backend.lanes)
    # The two boundaries of a narrow PSK sector, or of BPSK, act together and double the curvature.
    curvature = 2 * max(constraints.sine, constraints.cosine) ** 2
    return Rule(
        heavy_ball=options.method == "alm-heavy-ball",
        max_evaluations=round(100 - 5 * max(options.isl_db, task.backend.floor_db)),
        pad=_PAD,
        tolerance=0.99 * (ripple / (1 + ripple)) ** 2,
        level_floor=constraints.level_floor * (1 + 1e-5),
        leakage_limit=leakage_limit,
        leakage_aim=0.8 * leakage_limit,
        step=2 / curvature,
        seconds=(options.deadline_s or math.inf) * _DIRECT_SHARE_OF_DEADLINE / waves,
    )


def direct_jobs(task: Task) -> Jobs:
    """Every symbol of every frame, from a cold start."""
    problem, constraints = task.problem, task.constraints
    symbols = problem.frames.reshape(-1, problem.num_carriers, problem.num_users)
    channel = np.arange(len(symbols)) // problem.frame_shape[0] if len(constraints.rows) > 1 else 0
    level = max(constraints.level_floor * _LEVEL_HEADROOM, _LOWEST_LEVEL * constraints.isotropic_level)
    return Jobs.of(channel, symbols, None, None, aim=_AIM, goal=_GOAL, level=level, weight=_WEIGHT)


def solve(task: Task) -> Solution:
    """ALM-RCG, or the same with heavy-ball steps in the direct pass."""
    started_s = time.perf_counter()
    problem, rule, jobs = task.problem, direct_rule(task), direct_jobs(task)
    outcome = task.backend.run(task.constraints, jobs, rule)
    by_frame = (problem.num_frames, problem.frame_shape[0])
    samples = outcome.samples.reshape(*by_frame, *problem.frame_shape[1:])
    evaluations, done = outcome.evaluations.reshape(by_frame), outcome.done.reshape(by_frame)
    iterations = evaluations.mean(axis=1)
    seconds = (time.perf_counter() - started_s) * iterations / iterations.sum()
    timed_out = np.zeros(problem.num_frames, bool)
    margins = outcome.margin.reshape(by_frame)
    measurements = Measurements(
        power=outcome.power.reshape(*by_frame, -1),
        margin=margins.min(axis=1).astype(float),
        leakage=outcome.leakage.reshape(by_frame).mean(axis=1, dtype=float),
        modulus_error=np.zeros(problem.num_frames),
    )

    def finish(frame: int) -> None:
        resumed_s = time.perf_counter()
        seconds_left = (task.options.deadline_s or math.inf) - seconds[frame]
        careful = dataclasses.replace(rule, heavy_ball=False)
        hard = HardFrame(task, frame, careful, float(jobs.level[0]), resumed_s + seconds_left)
        samples[frame] = hard.solve(samples[frame], margins[frame])
        iterations[frame] += hard.evaluations / by_frame[1]
        seconds[frame] += time.perf_counter() - resumed_s
        timed_out[frame] = hard.timed_out

    unfinished = np.flatnonzero(~done.all(axis=1)).tolist()
    if len(unfinished) > 1 and task.options.threads > 1:
        with ThreadPoolExecutor(task.options.threads) as pool, task.cancellation:
            list(pool.map(finish, unfinished))
    else:
        for frame in unfinished:
            finish(frame)

    # The back end measured neither the hard frames' last samples nor the users who were given up.
    unmeasured = np.flatnonzero(~done.all(axis=1) | task.constraints.hopeless.any(axis=1))
    if len(unmeasured):
        measurements.overwrite(
            unmeasured, measure(problem.select(unmeasured), samples[unmeasured] * problem.amplitude)
        )
    return Solution(samples, iterations, seconds, timed_out, measurements)
