"""The two calls that design frames, whatever the method and the back end."""

import dataclasses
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
from gr_slpisac.design import alm
from gr_slpisac.design.alm.native_backend import HOW_TO_BUILD, kernel_variants, native_backend
from gr_slpisac.design.alm.numpy_backend import numpy_backend
from gr_slpisac.design.baselines import comm_only, linear, mm_admm
from gr_slpisac.design.frame_task import Cancellation, FrameSolution, FrameTask
from gr_slpisac.design.metrics import measure, peak_to_mean_db, user_margins
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.report import Report, advise, make_reports
from gr_slpisac.design.scaling import scale_problem
from gr_slpisac.errors import InputError

_METHODS: dict[str, Callable[[FrameTask], FrameSolution]] = {
    "alm-rcg": alm.solve,
    "alm-heavy-ball": alm.solve,
    "mm-admm": mm_admm.solve,
    "comm-only": comm_only.solve,
    "zadoff-chu": linear.zadoff_chu,
    "zero-forcing": linear.zero_forcing,
}
_VALUES_AT_ONCE = 1 << 18
_POLL_S = 0.1


@dataclass(frozen=True, eq=False)
class Designs:
    """`samples` is (frames, symbols, carriers, antennas), in the time domain, without prefixes."""

    samples: Array
    reports: list[Report]


@dataclass(frozen=True, eq=False)
class Design:
    """One frame. `samples` is (symbols, carriers, antennas), in the time domain, without prefixes.

    `peak_to_mean_db` is taken after interpolation. `advice` says what would help if something is not met.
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
    is_native = backend_name(options) == "native"
    backend = native_backend(options.threads, cancellation.check) if is_native else numpy_backend(cancellation.check)
    return FrameTask(problem, scale_problem(problem), options, backend, cancellation)


def design_frames(
    problem: Problem, options: SolverOptions | None = None, cancel: threading.Event | None = None
) -> Designs:
    """Design every frame of a problem. A frame's result does not depend on the others, or on the threads.

    Setting `cancel` from another thread ends the work with `DesignCancelled`.
    """
    options, cancellation, count = options or SolverOptions(), Cancellation(cancel), problem.num_frames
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
    solution = _METHODS[options.method](make_task(problem, options, cancellation))
    samples, count = solution.samples, problem.num_frames
    if samples.dtype == np.complex64 and not 1e-30 < problem.amplitude < 1e30:
        samples = samples.astype(complex)
    samples *= problem.amplitude
    measured = solution.measurements or measure(problem, samples)
    seconds = (
        np.full(count, (time.perf_counter() - started_s) / count) if solution.seconds is None else solution.seconds
    )
    timed_out = np.zeros(count, bool) if solution.timed_out is None else solution.timed_out
    return Designs(samples, make_reports(problem, options, measured, solution.iterations, seconds, timed_out))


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
    """Design one frame, and measure it again in double precision. It is finite whether or not all is met."""
    if problem.num_frames != 1:
        raise InputError(f"design takes one frame and the problem has {problem.num_frames}; use design_frames")
    options = options or SolverOptions()
    started_s = time.perf_counter()
    designs = design_frames(problem, options)
    seconds, first = time.perf_counter() - started_s, designs.reports[0]
    samples = designs.samples.astype(complex)
    measured = measure(problem, samples)
    effort = (np.array([value]) for value in (first.iterations, seconds, first.timed_out))
    report = make_reports(problem, options, measured, *effort)[0]
    return Design(
        samples=samples[0],
        report=report,
        user_margin_ratios=user_margins(problem, samples)[0],
        modulus_error=float(measured.modulus_error[0]),
        peak_to_mean_db=peak_to_mean_db(samples),
        advice=advise(problem, options, samples, report),
    )
