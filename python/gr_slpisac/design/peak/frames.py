"""From a problem to the peak-limited design's jobs, and from their results to frames."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import Measurements, complete_users, measure
from gr_slpisac.design.peak import native_backend, numpy_backend
from gr_slpisac.design.peak.for_link import LinkOptions, for_equaliser, shaped
from gr_slpisac.design.peak.jobs import Measured, PeakJobs, PeakResults, PeakRule, Users
from gr_slpisac.design.peak.radar_terms import beams_of, zone_terms
from gr_slpisac.design.peak.retries import frames_to_retry, keep_better
from gr_slpisac.design.peak.rule import Tuning, make_rule, retry_tunings_for, tuning_for
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints, scale_problem
from gr_slpisac.design.sharing import share_out

# Users at over 60 dB are held no more stiffly, so that single precision keeps the beams flat beside them.
_LEAST_LOADING = 1e-6


@dataclass(frozen=True, eq=False)
class Prepared:
    """What a back end takes, and what `share_out` gave: the `constraints`, the users' `shares`, and their `margins`."""

    jobs: PeakJobs
    rule: PeakRule
    constraints: Constraints
    shares: Array
    margins: Array


def prepare(task: FrameTask, tuning: Tuning | None = None) -> Prepared:
    """It is the same under both objectives, unless the users' SNR targets ask for unequal margins."""
    tuning = tuning or tuning_for(task.problem)
    constraints = task.constraints
    if task.options.objective == "margin":
        constraints = constraints.scaled(_target_ratios(task.problem))
    constraints, margins, shares = share_out(constraints)
    jobs = _jobs(task, constraints, tuning)
    rule = make_rule(task, jobs.beams, tuning)
    return Prepared(_for_link(task, jobs, rule), rule, constraints, shares, margins)


def _for_link(task: FrameTask, jobs: PeakJobs, rule: PeakRule) -> PeakJobs:
    """The same, unless a link leaves amplitudes to its user's equaliser."""
    options = task.options
    if not (isinstance(options, LinkOptions) and options.softening):
        return jobs
    if not options.is_shaped:
        return replace(jobs, users=for_equaliser(jobs.users, options.softening))
    tone_power = rule.first_power * task.problem.num_antennas * task.constraints.isotropic_level
    return replace(jobs, users=shaped(jobs, rule.lowest_beam, tone_power))


class Outcome(NamedTuple):
    """A task, what a back end was given for it, and what that made."""

    task: FrameTask
    prepared: Prepared
    results: PeakResults


def solve(task: FrameTask) -> FrameSolution:
    prepared = prepare(task)
    results = run_backend(task, prepared)
    _retry_deep_fades(task, prepared.jobs, results)
    return solution_of(Outcome(task, prepared, results))


def solution_of(outcome: Outcome) -> FrameSolution:
    task, prepared, results = outcome
    problem = task.problem
    measured = _measurements(task, results.measured)
    is_bounded = bool(task.options.evaluations or task.options.deadline_s)
    return FrameSolution(
        samples=results.samples,
        iterations=results.iterations.astype(float),
        timed_out=results.is_cut_short & is_bounded,
        measurements=measured,
        unmeasured=None if measured is None else complete_users(problem, prepared.constraints, measured),
        shares=prepared.shares * np.ones((problem.num_frames, 1)),
    )


def run_backend(task: FrameTask, prepared: Prepared) -> PeakResults:
    if task.backend.name == "native":
        return native_backend.run(prepared.jobs, prepared.rule, task.cancellation.check, task.options.threads)
    return numpy_backend.run(prepared.jobs, prepared.rule, task.cancellation.check)


def _retry_deep_fades(task: FrameTask, jobs: PeakJobs, results: PeakResults) -> None:
    """Improve `results` in place."""
    frames = frames_to_retry(task, jobs)
    tunings = retry_tunings_for(task.problem)
    if not len(frames) or not tunings:
        return
    problem = task.problem.select(frames)
    faded = replace(task, problem=problem, constraints=scale_problem(problem, task.options))
    lowest_rates = _log_error_rates(problem, results, frames)
    for tuning in tunings:
        retried = run_backend(faded, prepare(faded, tuning))
        rates = _log_error_rates(problem, retried, slice(None))
        is_better = keep_better(results, frames, retried, rates < lowest_rates)
        lowest_rates = np.where(is_better, rates, lowest_rates)


def _log_error_rates(problem: Problem, results: PeakResults, frames: Array | slice) -> Array:
    """(frames,): the lone user's, in those of the results that are the problem's frames."""
    if results.measured:
        return results.measured.log_error_rates[frames, 0]
    return measure(problem, results.samples[frames] * problem.amplitude).log_error_rates[:, 0]


def _measurements(task: FrameTask, results: Measured | None) -> Measurements | None:
    """What the kernel has measured, if that is all that the reports need."""
    problem = task.problem
    # The kernel takes QAM at its fitted gain, where a verdict on margins needs the best one.
    judges_qam = task.options.objective == "margin" and problem.modulations.has_qam
    if results is None or problem.zone_bins is not None or judges_qam:
        return None
    deviations = np.sqrt((problem.noise_power_w + _error_power_w(problem)) / 2)
    return Measurements(
        power=results.power,
        user_margins=results.margins * deviations / problem.required_margin,
        log_error_rates=results.log_error_rates,
        gains=np.where(problem.modulations.outer_cell > 0, results.gains * deviations, np.nan),
        leakage=np.zeros(problem.num_frames),
        modulus_error=np.full(problem.num_frames, np.nan),
        zone=np.full(problem.num_frames, np.nan),
        peak=results.peak,
    )


def _error_power_w(problem: Problem) -> Array:
    """(channels, users): the noise that the CSI error adds at the nominal power."""
    return problem.error_gains * (problem.tx_power_w / np.count_nonzero(problem.active_mask))


def _target_ratios(problem: Problem) -> Array:
    """(channels, users): each user's required margin over the highest, in deviations of the noise."""
    served = problem.served_mask
    margins = problem.modulations.unit_distance * 10 ** (problem.snr_target_db / 20) * served
    highest = np.maximum(margins.max(axis=1, keepdims=True), 1e-300)
    return np.where(served, margins / highest, 1)


def _jobs(task: FrameTask, constraints: Constraints, tuning: Tuning) -> PeakJobs:
    problem = task.problem
    active = constraints.active
    rows = constraints.rows.compress(active, axis=1)
    users = _users(problem, constraints, tuning)
    zone = None
    if problem.zone_bins is not None:
        zone = zone_terms(problem, task.options.zone_db, rows, users.loading)
    beams = beams_of(rows[0, :, problem.num_users :], zone.aside if zone else None, active)
    is_anyone_served = users.amplitudes.any(axis=(1, 2))
    scatter = None if is_anyone_served.all() else scatter_of(problem, rows.shape[1])
    symbols = np.ascontiguousarray(problem.frames, np.complex64)
    return PeakJobs(rows, np.ascontiguousarray(active), symbols, users, beams, zone, scatter)


def _users(problem: Problem, constraints: Constraints, tuning: Tuning) -> Users:
    required = constraints.required.compress(constraints.active, axis=1)
    noise = 2 * (required / np.maximum(constraints.noise_ratio, 1e-300)[:, None]) ** 2
    tone_power = problem.num_antennas * constraints.isotropic_level
    num_served = np.count_nonzero(required.any(axis=1), axis=1)
    error_w = _error_power_w(problem)
    error_shares = error_w / (error_w + problem.noise_power_w)
    # With a softness of 1 this is the MMSE regulariser. The CSI error's part stays so, since more power does not
    # help against it.
    own_softness = tuning.softness + (1 - tuning.softness) * error_shares
    loading = noise * (own_softness * num_served[:, None] / tone_power)[:, None]
    if tuning.fade_exponent:
        strengths = _relative_strengths(noise)
        loading *= np.where(strengths < tuning.null_strength, 1, strengths) ** tuning.fade_exponent
    return Users(
        amplitudes=required / constraints.unit_distance[:, None],
        noise=noise,
        loading=np.where(required > 0, np.maximum(loading, _LEAST_LOADING), 1),
        error_shares=error_shares,
        sine=constraints.sine,
        cosine=constraints.cosine,
        outer_cell=constraints.outer_cell,
        unit_distance=constraints.unit_distance,
    )


def _relative_strengths(noise: Array) -> Array:
    """(channels, tones, users): each tone's SNR over the user's mean; 0 where it is not served."""
    strengths = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    return strengths / np.maximum(strengths.mean(axis=1, keepdims=True), 1e-300)


def scatter_of(problem: Problem, num_tones: int) -> Array:
    """Frames that serve nobody radiate in all directions, and each differently, so that the radar finds angles."""
    shape = (problem.frame_shape[0], num_tones, problem.num_antennas)
    seeds = (zlib.crc32(np.sign(frame.real).astype(np.int8).tobytes()) for frame in problem.frames)
    phases = np.array([np.random.default_rng(seed).random(shape, np.float32) for seed in seeds])
    return np.exp(np.complex64(2j * np.pi) * phases) * np.float32(math.sqrt(problem.num_carriers / num_tones))
