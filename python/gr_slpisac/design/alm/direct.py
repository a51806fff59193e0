"""The augmented Lagrangian method on whole frames.

Most frames are done after one direct pass, in which all their symbols aim at one level of power toward
the target. The rest are barely feasible, infeasible, or have no flat beam at that level, and get a search.
"""

import dataclasses
import math
import time
import zlib
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.allotment import allot
from gr_slpisac.design.alm.frame_search import MET, FrameSearch, OutOfTime
from gr_slpisac.design.alm.margin_search import secure_margins
from gr_slpisac.design.alm.sidelobe_search import ZONE_WEIGHT, hold_isl, lower_sidelobes
from gr_slpisac.design.backend import OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import Measurements, complete_users
from gr_slpisac.design.problem import Problem
from gr_slpisac.fourier import interpolated_peaks

_AIM, _PAD = 1.025, 0.002
_WEIGHT = 0.33
# Step, momentum and the start's regularisation: those with the fewest evaluations on random channels.
_CONJUGATE_GRADIENT: dict[str, Any] = {"step": 1.5, "momentum": 0.6, "regularisation": 0.035}
_HEAVY_BALL: dict[str, Any] = {"heavy_ball": True, "step": 2.0, "momentum": 0.52, "regularisation": 0.08}
_ZONE = _HEAVY_BALL | {"step": 1.55, "momentum": 0.6, "dual_rate": 0.28, "beam_rate": 0.17, "regularisation": 0.1}
_ZONE_AIM, _ZONE_EVALUATIONS = 1.03, 400
# Relative to that of random data.
_CALM_RIPPLE = 5.0
# Worse than random data in a frame of one symbol.
_DIVERGED, _SHORTER_STEPS = 0.03, (0.5, 0.25)
# Of the allowed level, what each direction of a zone may keep. Directions add up, and some are left out.
_ZONE_SHARE = 0.5
# On an infeasible symbol large multipliers swing the margins about, and a deadline may catch them low.
_CAP, _CAP_UNDER_DEADLINE = 1.5, 0.25
_LEVEL_HEADROOM = 1.02
# Below this share of isotropic power, flatness is harder to reach than the power is to spare.
_LOWEST_LEVEL = 0.5
# The rest of a deadline or a budget is kept for the margins of frames that the direct pass does not finish.
_DIRECT_SHARE_OF_DEADLINE, _DIRECT_SHARE_OF_BUDGET = 0.35, 0.7


def direct_rule(task: FrameTask) -> OptimiserRule:
    """The rule of the direct pass. A frame whose symbols are all done by it meets everything."""
    options, constraints = task.options, task.constraints
    isl_db = max(options.isl_db, task.backend.floor_db)
    ripple, leakage_limit = 10 ** (isl_db / 20), 0.995 * 10 ** (options.leakage_db / 10)
    waves = math.ceil(task.problem.frame_shape[0] / task.backend.lanes)
    tuning, tolerance, evaluations = _CONJUGATE_GRADIENT, 0.99 * (ripple / (1 + ripple)) ** 2, round(100 - 5 * isl_db)
    if constraints.has_zone:
        random_ripple = 1 / (task.problem.frame_shape[0] * np.count_nonzero(constraints.active))
        tuning = _ZONE | {"calm_ripple": _CALM_RIPPLE * random_ripple}
        tolerance, evaluations = _ZONE_SHARE * 10 ** (options.zone_db / 10), _ZONE_EVALUATIONS
    elif options.method == "alm-heavy-ball":
        tuning = _HEAVY_BALL
    return OptimiserRule(
        max_evaluations=min(evaluations, math.ceil(_DIRECT_SHARE_OF_BUDGET * (options.evaluations or evaluations * 2))),
        is_strict=bool(options.evaluations),
        pad=_PAD,
        tolerance=tolerance,
        level_floor=constraints.level_floor * (1 + 1e-5),
        leakage_limit=leakage_limit,
        leakage_aim=0.8 * leakage_limit,
        multiplier_cap=_CAP_UNDER_DEADLINE if options.deadline_s or options.evaluations else _CAP,
        seconds=(options.deadline_s or math.inf) * _DIRECT_SHARE_OF_DEADLINE / waves,
        **tuning,
    )


def direct_jobs(task: FrameTask, **targets: Any) -> SymbolJobs:
    """Every symbol of every frame, from a cold start. `targets` are one for all, or one for each channel."""
    problem, constraints = task.problem, task.constraints
    symbols, cells = problem.modulations.directions_and_cells(problem.frames)
    symbols = symbols.reshape(-1, problem.num_carriers, problem.num_users)
    cells = None if cells is None else cells.reshape(symbols.shape)
    channel = np.arange(len(symbols)) // problem.frame_shape[0] if len(constraints.rows) > 1 else 0
    level = max(constraints.level_floor * _LEVEL_HEADROOM, _LOWEST_LEVEL * constraints.isotropic_level)
    aim, weight = (_ZONE_AIM, ZONE_WEIGHT) if constraints.has_zone else (_AIM, _WEIGHT)
    own = {name: value[channel] if isinstance(value, np.ndarray) else value for name, value in targets.items()}
    own = {"aim": aim, "goal": MET, "level": level, "weight": weight} | own
    own["weight"] /= constraints.look_overlap
    return SymbolJobs.of(
        channel, symbols, None if problem.served_mask.any() else _scattered(problem), None, cells, **own
    )


def _scattered(problem: Problem) -> Array:
    """A start for frames that serve nobody. From a common one all symbols would be alike, and sidelobes pile up."""
    seeds = (zlib.crc32(np.sign(frame.real).astype(np.int8).tobytes()) for frame in problem.frames)
    phases = np.concatenate([np.random.default_rng(seed).random(problem.frame_shape, np.float32) for seed in seeds])
    return np.exp(np.complex64(2j * np.pi) * phases)


def run_direct(task: FrameTask, jobs: SymbolJobs, rule: OptimiserRule) -> SymbolResults:
    """The direct pass. Fixed steps now and then diverge on a zone; those symbols begin again with shorter ones."""
    outcome = task.backend.run(task.constraints, jobs, rule)
    for shortening in _SHORTER_STEPS if task.constraints.has_zone and not task.options.deadline_s else ():
        diverged = np.flatnonzero(outcome.ripple > max(_DIVERGED / task.problem.frame_shape[0], 10 * rule.tolerance))
        left = (task.options.evaluations or math.inf) - outcome.evaluations[diverged].max(initial=0)
        if not len(diverged) or left < 1:
            break
        calmer = dataclasses.replace(
            rule, step=rule.step * shortening, max_evaluations=int(min(rule.max_evaluations, left))
        )
        tried = task.backend.run(task.constraints, jobs.select(diverged), calmer)
        outcome.take_retry(diverged, tried, tried.ripple < outcome.ripple[diverged])
    return outcome


def measurements_of(task: FrameTask, jobs: SymbolJobs, outcome: SymbolResults) -> tuple[Measurements | None, Array]:
    """What the back end has measured of whole frames, if it can tell; and the frames of which it missed a part."""
    problem, constraints, count = task.problem, task.constraints, task.problem.num_frames
    needs_samples = problem.channel_error_db is not None or constraints.has_zone
    if outcome.log_errors is None or outcome.user_margins is None or needs_samples:
        return None, np.ones(count, bool)
    log_errors = outcome.log_errors.reshape(count, -1, problem.num_users)
    carriers = np.count_nonzero(constraints.active)
    length = log_errors.shape[1]
    # A user who was given up has no share, and its frame is measured again.
    margins = outcome.user_margins.reshape(log_errors.shape).min(axis=1) * (constraints.shares + 1e-300)
    log_rates = np.logaddexp.reduce(log_errors, axis=1, dtype=float) - math.log(length * carriers)
    gains = np.full(margins.shape, np.nan)
    if jobs.cells is not None:
        widths = np.maximum(jobs.gain[::length, None], constraints.least_gain) * constraints.shares
        np.copyto(gains, widths * problem.required_margin / constraints.unit_distance, where=constraints.outer_cell > 0)
    measured = Measurements(
        power=outcome.power.reshape(count, -1, *outcome.power.shape[1:]).swapaxes(1, 2),
        user_margins=margins,
        log_error_rates=log_rates,
        gains=gains,
        leakage=outcome.leakage.reshape(count, -1).sum(axis=1, dtype=float) / length,
        modulus_error=np.zeros(count),
        zone=np.full(count, np.nan),
        peak=interpolated_peaks(outcome.samples.reshape(count, *problem.frame_shape)),
    )
    return measured, complete_users(problem, constraints, measured)


def _finish_hard_frame(search: FrameSearch) -> bool:
    """Margins first, and then the sidelobes at that margin. False if the deadline or the budget ended the search."""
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
    if task.options.evaluations:
        # A budget leaves no room for a direct pass that one user ruins.
        task = dataclasses.replace(task, constraints=allot(task.constraints))
    problem, rule, jobs = task.problem, direct_rule(task), direct_jobs(task)
    outcome = run_direct(task, jobs, rule)
    measured, unmeasured = measurements_of(task, jobs, outcome)
    count, length = problem.num_frames, problem.frame_shape[0]
    samples = outcome.samples.reshape(count, *problem.frame_shape)
    iterations = outcome.evaluations.reshape(count, length).sum(axis=1) / length
    seconds = (time.perf_counter() - started_s) * iterations / iterations.sum()
    timed_out, shares = np.zeros(count, bool), task.constraints.shares * np.ones((count, 1))
    for frame in (~outcome.done.reshape(count, length).all(axis=1)).nonzero()[0].tolist():
        resumed_s, own = time.perf_counter(), np.arange(frame * length, (frame + 1) * length)
        give_up_s = resumed_s + (task.options.deadline_s or math.inf) - seconds[frame]
        search = FrameSearch(task, jobs.select(own), rule, give_up_s, outcome.select(own))
        timed_out[frame], unmeasured[frame] = not _finish_hard_frame(search), True
        samples[frame], iterations[frame] = search.best, search.spent.mean()
        # Users who share a shortfall equally were not lowered for the others' sake.
        shares[frame] = search.constraints.shares[0] / max(search.constraints.shares.max(), 1e-300)
        seconds[frame] += time.perf_counter() - resumed_s
    return FrameSolution(samples, iterations, seconds, timed_out, measured, unmeasured, shares)
