"""The two calls that design frames, whatever the method and the back end."""

import bisect
import dataclasses
import itertools
import math
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design import alm, peak
from gr_slpisac.design.advice import POOR_ERROR_RATE, advise
from gr_slpisac.design.alm import error_rate
from gr_slpisac.design.alm.native_backend import kernel_variants, native_backend
from gr_slpisac.design.alm.numpy_backend import numpy_backend
from gr_slpisac.design.baselines import clipped, comm_only, linear, mm_admm
from gr_slpisac.design.frame_task import Cancellation, FrameSolution, FrameTask
from gr_slpisac.design.metrics import Measurements, measure, peak_to_mean_db
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.own_method import function_of
from gr_slpisac.design.own_samples import own_samples
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.report import Report, make_reports
from gr_slpisac.design.scaling import scale_problem
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import interpolated_peaks
from gr_slpisac.kernel import HOW_TO_BUILD


def _solve_by_alm(task: FrameTask) -> FrameSolution:
    if task.options.limits_peak:
        return peak.solve(task)
    return error_rate.solve(task) if task.options.objective == "error-rate" else alm.solve(task)


def _solve_by_own_method(task: FrameTask) -> FrameSolution:
    problem, frames = task.problem, []
    for frame in range(problem.num_frames):
        task.cancellation.check()
        one = problem.select(slice(frame, frame + 1))
        if one.served_mask.any():
            frames.append(own_samples(task.options.method, one))
        else:
            # A frame for nobody has no channel, which a precoder should not have to cope with.
            options = dataclasses.replace(task.options, method="alm-rcg")
            frames.append(_solve_by_alm(make_task(one, options, task.cancellation)).samples[0])
    return FrameSolution(np.array(frames), np.zeros(len(frames)), shares=np.ones((len(frames), problem.num_users)))


_METHODS: dict[str, Callable[[FrameTask], FrameSolution]] = {
    "alm-rcg": _solve_by_alm,
    "alm-heavy-ball": _solve_by_alm,
    "mm-admm": mm_admm.solve,
    "comm-only": comm_only.solve,
    "zadoff-chu": linear.zadoff_chu,
    "zero-forcing": linear.zero_forcing,
    "rzf-radar": linear.regularised_with_radar,
    "clipped-zero-forcing": clipped.solve,
}
_VALUES_AT_ONCE = 1 << 18
_POLL_S = 0.1
_ZONE_TRIAL_EVALUATIONS = 600


@dataclass(frozen=True, eq=False)
class Designs:
    """Designed frames.

    Attributes:
        samples: (frames, symbols, carriers, antennas), in the time domain and square-root watts, without prefixes.
        reports: One for each frame.
    """

    samples: Array
    reports: list[Report]


@dataclass(frozen=True, eq=False)
class Design:
    """One designed frame.

    Attributes:
        samples: (symbols, carriers, antennas), in the time domain and square-root watts, without prefixes.
        report: What it achieves.
        user_margin_ratios: (users,), each one's worst margin over the required one.
        modulus_error: The largest relative error of a sample's modulus.
        peak_to_mean_db: The PAPR after interpolation.
        advice: What would help, if something is not met.
    """

    samples: Array
    report: Report
    user_margin_ratios: Array
    modulus_error: float
    peak_to_mean_db: float
    advice: list[str]


def backend_name(options: SolverOptions) -> str:
    """The back end that these options lead to on this machine. The baselines have NumPy only."""
    if not options.method.startswith("alm-"):
        return "numpy"
    if options.backend != "auto":
        return options.backend
    if not kernel_variants():
        warnings.warn(f"the compiled kernel is missing, so the solver is much slower; {HOW_TO_BUILD}", stacklevel=1)
        return "numpy"
    return "native" if options.isl_db >= native_backend().floor_db else "numpy"


def make_task(problem: Problem, options: SolverOptions, cancellation: Cancellation | None = None) -> FrameTask:
    """Scale a problem and give it a back end."""
    cancellation = cancellation or Cancellation(None)
    if options.method in ("mm-admm", "comm-only") and problem.modulations.has_qam:
        raise InputError(f"{options.method} is the paper's baseline, and handles PSK only")
    if options.method == "mm-admm" and (problem.zone_bins or problem.num_looks > 1):
        raise InputError("mm-admm is the paper's baseline, and handles one look and no zone")
    if options.method not in _METHODS:
        function_of(options.method)
    is_native = backend_name(options) == "native"
    backend = native_backend(options.threads, cancellation.check) if is_native else numpy_backend(cancellation.check)
    # The baselines aim at margins, whatever they are judged by.
    aims = options if options.method.startswith("alm-") else dataclasses.replace(options, objective="margin")
    return FrameTask(problem, scale_problem(problem, aims), options, backend, cancellation)


def design_frames(
    problem: Problem, options: SolverOptions | None = None, cancel: threading.Event | None = None
) -> Designs:
    """Design every frame of a problem. A frame's result does not depend on the others, or on the threads.

    Args:
        problem: One frame or many.
        options: By default, the paper's method.
        cancel: Setting it from another thread ends the work with `DesignCancelled`.
    """
    options, cancellation, count = options or SolverOptions(), Cancellation(cancel), problem.num_frames
    if count > 1 and (len(problem.modulations.kind) > 1 or problem.served is not None):
        # Step sizes follow the constellations, and the start whether anybody is served. So frames go with their like.
        differs = np.zeros(count - 1, bool)
        for trait in (problem.modulations.kind, problem.served_mask.any(axis=1, keepdims=True)):
            differs |= np.diff(trait, axis=0).any(axis=1) if len(trait) > 1 else False
        if len(changes := np.flatnonzero(differs) + 1):
            runs = (problem.select(slice(*ends)) for ends in itertools.pairwise([0, *changes, count]))
            return join_designs((design_frames(run, options, cancel) for run in runs), count)
    # In a large problem threads take whole frames, which shares the work around the kernel too. In a small
    # one, such as a block's batch, the kernel's own threads cost less.
    least_parts = math.ceil(count * math.prod(problem.frame_shape) / _VALUES_AT_ONCE)
    workers = options.threads if min(count, least_parts) >= options.threads else 1
    num_parts = workers * math.ceil(least_parts / workers)
    size = math.ceil(count / num_parts)
    if size == count:
        return _design_at_once(problem, options, cancellation)
    each = dataclasses.replace(options, threads=options.threads // workers)

    def design_part(first: int) -> Designs:
        cancellation.check()
        return _design_at_once(problem.select(slice(first, first + size)), each, cancellation)

    with ThreadPoolExecutor(workers) as pool, cancellation:
        firsts = range(0, count, size)
        if workers == 1:
            return join_designs(map(design_part, firsts), count)
        return join_designs(_results(deque(pool.submit(design_part, first) for first in firsts), cancellation), count)


def _results(parts: deque[Future[Designs]], cancellation: Cancellation) -> Iterator[Designs]:
    while parts:
        # Only the caller's own thread can see that its flowgraph is being stopped.
        cancellation.check()
        if wait([parts[0]], _POLL_S).done:
            yield parts.popleft().result()


def _design_at_once(problem: Problem, options: SolverOptions, cancellation: Cancellation) -> Designs:
    started_s = time.perf_counter()
    task = make_task(problem, options, cancellation)
    return designs_of(task, _METHODS.get(options.method, _solve_by_own_method)(task), started_s)


def designs_of(task: FrameTask, solution: FrameSolution, started_s: float) -> Designs:
    """Scale a solution's samples in place, and report on them. The work began at this `time.perf_counter()`."""
    problem = task.problem
    options = task.options
    samples, count, measured = solution.samples, problem.num_frames, solution.measurements
    if samples.dtype == np.complex64 and not 1e-30 < problem.amplitude < 1e30:
        samples = samples.astype(complex)
    samples *= problem.amplitude
    if options.amplifier_peak_db is not None:
        peaks = interpolated_peaks(samples.astype(complex) / problem.amplitude)
        samples *= np.sqrt(10 ** (options.amplifier_peak_db / 10) / np.maximum(peaks, 1e-30))[:, None, None, None]
        measured = None
    if measured is None:
        measured = _measure(problem, options, samples)
    elif solution.unmeasured is not None and len(frames := np.flatnonzero(solution.unmeasured)):
        measured.update(frames, measure(problem.select(frames), samples[frames]))
    shares = solution.shares
    if shares is None and task.constraints.hopeless.any():
        shares = np.broadcast_to(1.0 - task.constraints.hopeless, (count, problem.num_users))
    seconds = (
        np.full(count, (time.perf_counter() - started_s) / count) if solution.seconds is None else solution.seconds
    )
    timed_out = np.zeros(count, bool) if solution.timed_out is None else solution.timed_out
    return Designs(samples, make_reports(problem, options, measured, solution.iterations, seconds, timed_out, shares))


def _measure(problem: Problem, options: SolverOptions, samples: Array) -> Measurements:
    measured = measure(problem, samples)
    if options.amplifier_peak_db is not None:
        # Through an amplifier, a frame's modulus is whatever its peak allows.
        moduli = np.abs(samples).reshape(len(samples), -1)
        measured.modulus_error[:] = np.ptp(moduli, axis=1) / np.maximum(2 * moduli.mean(axis=1), 1e-300)
    return measured


def join_designs(parts: Iterable[Designs], count: int) -> Designs:
    """The `count` frames of several designs, in order."""
    samples, reports = np.empty(0), list[Report]()
    for part in parts:
        if not reports:
            samples = np.empty((count, *part.samples.shape[1:]), part.samples.dtype)
        samples[len(reports) : len(reports) + len(part.reports)] = part.samples
        reports += part.reports
    return Designs(samples, reports)


def design(problem: Problem, options: SolverOptions | None = None) -> Design:
    """Design one frame, and measure it again in double precision. It is finite whether or not all is met.

    Args:
        problem: Of one frame.
        options: By default, the paper's method.
    """
    if problem.num_frames != 1:
        raise InputError(f"design takes one frame and the problem has {problem.num_frames}; use design_frames")
    options = options or SolverOptions()
    started_s = time.perf_counter()
    designs = design_frames(problem, options)
    seconds, first = time.perf_counter() - started_s, designs.reports[0]
    samples = designs.samples.astype(complex)
    measured = _measure(problem, options, samples)
    report = make_reports(
        problem, options, measured, np.array([first.iterations]), np.array([seconds]), np.array([first.timed_out])
    )[0]
    report = dataclasses.replace(report, users_lowered=first.users_lowered, users_given_up=first.users_given_up)
    return Design(
        samples=samples[0],
        report=report,
        user_margin_ratios=measured.user_margins[0],
        modulus_error=float(measured.modulus_error[0]),
        peak_to_mean_db=peak_to_mean_db(samples),
        advice=advise(problem, options, samples, report) + _advise_on_zone(problem, options, report),
    )


def _advise_on_zone(problem: Problem, options: SolverOptions, report: Report) -> list[str]:
    """Finds, by trying, the largest zone in half bins that is reached."""
    is_soft = options.objective == "error-rate"

    def falls_short(report: Report) -> bool:
        return report.status != "met" or (is_soft and report.symbol_error_rate > POOR_ERROR_RATE)

    is_reached = report.zone_db <= options.zone_db
    if problem.zone_bins is None or report.timed_out or (is_reached and not (is_soft and falls_short(report))):
        return []
    if not options.method.startswith("alm-"):
        return [f"{options.method} does not clear a zone"]
    trial = (
        options if is_soft else dataclasses.replace(options, evaluations=options.evaluations or _ZONE_TRIAL_EVALUATIONS)
    )

    def is_missed(half_bins: int) -> bool:
        return falls_short(design_frames(problem.replace(zone_bins=half_bins / 2), trial).reports[0])

    fitting = bisect.bisect_left(range(1, math.ceil(2 * problem.zone_bins)), True, key=is_missed) / 2
    if is_reached and not fitting:
        return []
    remedy = f"{fitting:g} bins would fit" if fitting else "none fits: lower the SNR target, or narrow the sector"
    outcome = "leaves the users too little" if is_reached else f"stops at {report.zone_db:.1f} dB"
    return [f"a zone of {problem.zone_bins:g} bins {outcome} on this array and channel; {remedy}"]
