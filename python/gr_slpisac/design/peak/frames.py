"""From a problem to the peak-limited design's jobs, and from their results to frames."""

import dataclasses
import math
import zlib
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import Measurements, complete_users
from gr_slpisac.design.peak import native_backend, numpy_backend
from gr_slpisac.design.peak.jobs import Beams, Measured, PeakJobs, PeakRule, Users
from gr_slpisac.design.peak.radar_terms import LOOK_LOADING, beams_of, brightest_level, zone_terms
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.design.sharing import share_out


@dataclass(frozen=True)
class _Tuning:
    softness: float = 1.0
    clip_under_db: float = 0.7
    beam_headroom: float = 1.02
    opening_sweeps: int = 3
    relaxation: float = 1.7
    thrift: float = 0.15
    beam_rate: float = 0.2
    patience: int = 16
    yielding: float = 0.2
    least_yield: float = 0.01
    zone_iterations: int = 60
    zone_period: int = 2
    zone_rate: float = 0.15
    zone_pull: float = 0.4
    phase_pull: float = 0.3


_PSK = _Tuning()
_QAM = _Tuning()
_ZONE = _Tuning(softness=3, patience=60)
_MOST_ITERATIONS = 300
_LEAST_GAIN_SHARE = 0.3
_LEAST_LOADING = 1e-6
_LOWEST_LEVEL = 0.25
_BRIGHT_SHARE = 0.8
_ZONE_SHARE = 0.01


def solve(task: FrameTask) -> FrameSolution:
    problem = task.problem
    tuning = _tuning(problem)
    constraints = task.constraints
    if task.options.objective == "margin":
        constraints = constraints.scaled(_target_ratios(problem))
    constraints, _, gave_way = share_out(constraints)
    jobs = _jobs(task, constraints, tuning)
    rule = _rule(task, jobs.beams, tuning)
    if task.backend.name == "native":
        results = native_backend.run(jobs, rule, task.cancellation.check, task.options.threads)
    else:
        results = numpy_backend.run(jobs, rule, task.cancellation.check)
    measured = _measurements(task, results.measured)
    is_bounded = bool(task.options.evaluations or task.options.deadline_s)
    return FrameSolution(
        samples=results.samples,
        iterations=results.iterations.astype(float),
        timed_out=results.is_cut_short & is_bounded,
        measurements=measured,
        unmeasured=None if measured is None else complete_users(problem, constraints, measured),
        shares=gave_way * np.ones((problem.num_frames, 1)),
    )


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


def _tuning(problem: Problem) -> _Tuning:
    if problem.zone_bins is not None:
        return _ZONE
    return _QAM if problem.modulations.has_qam else _PSK


def _target_ratios(problem: Problem) -> Array:
    """(channels, users): each user's required margin, in deviations of its noise, over the highest."""
    served = problem.served_mask
    margins = problem.modulations.unit_distance * 10 ** (problem.snr_target_db / 20) * np.ones(served.shape)
    return margins / margins.max(axis=1, where=served, initial=1e-300, keepdims=True).clip(margins * ~served)


def _jobs(task: FrameTask, constraints: Constraints, tuning: _Tuning) -> PeakJobs:
    problem = task.problem
    active = constraints.active
    rows = constraints.rows.compress(active, axis=1)
    users = _users(problem, constraints, tuning.softness)
    zone = None
    if problem.zone_bins is not None:
        zone = zone_terms(problem, task.options.zone_db, rows, users.loading)
    beams = beams_of(rows[0, :, problem.num_users :], zone.aside if zone else None, active)
    is_anyone_served = users.amplitudes.any(axis=(1, 2))
    scatter = None if is_anyone_served.all() else _scatter(problem, rows.shape[1])
    symbols = np.ascontiguousarray(problem.frames, np.complex64)
    return PeakJobs(rows, np.ascontiguousarray(active), symbols, users, beams, zone, scatter)


def _users(problem: Problem, constraints: Constraints, softness: float) -> Users:
    required = constraints.required.compress(constraints.active, axis=1)
    noise = 2 * (required / np.maximum(constraints.noise_ratio, 1e-300)[:, None]) ** 2
    tone_power = problem.num_antennas * constraints.isotropic_level
    num_served = np.count_nonzero(required.any(axis=1), axis=1)
    # With a softness of 1 this is the regulariser of the MMSE precoder.
    loading = noise * (softness / tone_power * num_served)[:, None, None]
    error_w = _error_power_w(problem)
    return Users(
        amplitudes=required / constraints.unit_distance[:, None],
        noise=noise,
        loading=np.where(required > 0, np.maximum(loading, _LEAST_LOADING), 1),
        error_shares=error_w / (error_w + problem.noise_power_w),
        sine=constraints.sine,
        cosine=constraints.cosine,
        outer_cell=constraints.outer_cell,
        unit_distance=constraints.unit_distance,
    )


def _scatter(problem: Problem, num_tones: int) -> Array:
    """Frames that serve nobody radiate in all directions, and each differently, so that the radar finds angles."""
    shape = (problem.frame_shape[0], num_tones, problem.num_antennas)
    seeds = (zlib.crc32(np.sign(frame.real).astype(np.int8).tobytes()) for frame in problem.frames)
    phases = np.array([np.random.default_rng(seed).random(shape, np.float32) for seed in seeds])
    return np.exp(np.complex64(2j * np.pi) * phases) * np.float32(math.sqrt(problem.num_carriers / num_tones))


def _rule(task: FrameTask, beams: Beams, tuning: _Tuning) -> PeakRule:
    options = task.options
    constraints = task.constraints
    peak_limit = 10 ** (options.papr_db / 10)
    brightest = brightest_level(beams, peak_limit)
    asked = constraints.level_floor * (1 + 1e-4)
    if asked > brightest:
        asked = _BRIGHT_SHARE * brightest
    asked = max(asked, min(_LOWEST_LEVEL * constraints.isotropic_level, _BRIGHT_SHARE * brightest))
    headroom = tuning.beam_headroom if math.isfinite(peak_limit) else 1.0001
    lowest = min(asked * headroom, brightest)
    cells = task.problem.frame_shape[0] * np.count_nonzero(constraints.active)
    own = {
        field.name: getattr(tuning, field.name) for field in dataclasses.fields(PeakRule) if hasattr(tuning, field.name)
    }
    own["beam_headroom"] = lowest / asked
    return PeakRule(
        peak_limit=peak_limit,
        clip_level=peak_limit * 10 ** (-tuning.clip_under_db / 10),
        lowest_beam=math.sqrt(lowest),
        highest_beam=math.sqrt(_BRIGHT_SHARE * brightest),
        look_loading=LOOK_LOADING,
        max_iterations=options.evaluations or _MOST_ITERATIONS,
        least_gain_share=_LEAST_GAIN_SHARE,
        zone_tolerance=_ZONE_SHARE * 10 ** (options.zone_db / 10) * cells * lowest,
        seconds=options.deadline_s or math.inf,
        **own,
    )
