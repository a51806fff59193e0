"""The solver against pymanopt, on one thread and on two."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from benchmarks.common import STREAMING, Cases, in_turns, timed
from benchmarks.pymanopt_baseline import solve_with_pymanopt
from gr_slpisac.design import Problem, alm, design_frames
from gr_slpisac.design.alm.native_backend import kernel_variants, native_backend
from gr_slpisac.design.problem_files import with_random_symbols
from gr_slpisac.design.solver import make_task

_FRAMES, _BASELINE_FRAMES = 1000, 10
_INNER_ITERATIONS = (6, 10, 15, 25)


def _baseline_s(problem: Problem, inner_iterations: int, good_start: bool = True) -> float:
    frames = [problem.select(slice(frame, frame + 1)) for frame in range(_BASELINE_FRAMES)]
    return timed(
        lambda: [solve_with_pymanopt(frame, STREAMING, inner_iterations, good_start) for frame in frames]
    ) / len(frames)


def _own_s(problem: Problem, **changes: object) -> float:
    options = dataclasses.replace(STREAMING, **changes)  # type: ignore[arg-type]
    return timed(lambda: design_frames(problem, options)) / problem.num_frames


def flops_per_evaluation(problem: Problem) -> float:
    """For one OFDM symbol: two FFTs, the rows and their adjoint, the constraints, and the step."""
    _, carriers, antennas = problem.frame_shape
    rows = problem.num_users + 1
    return carriers * (10 * antennas * math.log2(carriers) + 16 * rows * antennas + 40 * rows + 40 * antennas)


def run(cases: Cases) -> Iterator[str]:
    for name, case in cases.easy.items():
        problem = with_random_symbols(case, _FRAMES)
        reports = design_frames(problem, STREAMING).reports
        inner = min(_INNER_ITERATIONS, key=functools.partial(_baseline_s, problem))
        seconds = in_turns(
            {
                "pymanopt": functools.partial(_baseline_s, problem, inner),
                "random start": functools.partial(_baseline_s, problem, inner, good_start=False),
                "one": functools.partial(_own_s, problem),
                "two": functools.partial(_own_s, problem, threads=2),
                "heavy ball": functools.partial(_own_s, problem, method="alm-heavy-ball"),
                "numpy": functools.partial(_own_s, problem.select(slice(_BASELINE_FRAMES)), backend="numpy"),
            }
        )
        yield (
            f"{name}: {1e3 * seconds['one']:.3f} ms a frame, "
            f"{sum(report.status == 'met' for report in reports)} of {_FRAMES} met, "
            f"{np.mean([report.iterations for report in reports]):.1f} evaluations; "
            "pymanopt (best of its settings, "
            f"{inner} inner) {1e3 * seconds['pymanopt']:.1f} ms = {seconds['pymanopt'] / seconds['one']:.0f}x; "
            f"heavy ball {seconds['pymanopt'] / seconds['heavy ball']:.0f}x; "
            f"NumPy back end {seconds['pymanopt'] / seconds['numpy']:.1f}x; "
            f"pymanopt from a random start {seconds['random start'] / seconds['one']:.0f}x; "
            f"two threads {seconds['one'] / seconds['two']:.2f}x one"
        )
    task = make_task(problem, STREAMING)
    jobs, rule = alm.direct_jobs(task), alm.direct_rule(task)
    square = np.ones((1500, 1500), np.float32)
    product_s = min(timed(lambda: square @ square) for _ in range(5))
    yield f"peak, as a single-precision matrix product reaches it: {2 * len(square) ** 3 / product_s / 1e9:.0f} GFLOP/s"
    for variant in kernel_variants():
        kernel = functools.partial(native_backend(variant=variant).run, task.constraints, jobs, rule)
        kernel_s = in_turns({"kernel": functools.partial(timed, kernel)})["kernel"]
        flops = flops_per_evaluation(problem) * kernel().evaluations.sum()
        yield (
            f"{name}, kernel alone, {variant}: {1e3 * kernel_s / _FRAMES:.3f} ms a frame, "
            f"{flops / kernel_s / 1e9:.0f} GFLOP/s"
        )
