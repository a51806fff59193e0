"""Measuring how fast frames are designed. Drawing the inputs is not timed."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gr_slpisac.design import Problem, SolverOptions, design_frames
from gr_slpisac.design.problem_files import with_random_symbols
from gr_slpisac.design.totals import Totals
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario import Scenario

_VALUES_PER_BATCH = 1 << 19
_LATENCY_FRAMES, _LATENCY_S, _LEAST_LATENCY_FRAMES = 300, 3.0, 3


def _batch_sizes(frames: int, frame_values: int) -> Iterator[tuple[int, int]]:
    size = max(1, _VALUES_PER_BATCH // frame_values)
    return ((first, min(size, frames - first)) for first in range(0, frames, size))


def problem_batches(problem: Problem, frames: int, seed: int = 0) -> Iterator[Problem]:
    """Fresh symbols for every frame, on the problem's channel."""
    return (
        with_random_symbols(problem, count, seed + first)
        for first, count in _batch_sizes(frames, math.prod(problem.frame_shape))
    )


def scenario_batches(scenario: Scenario, frames: int, seed: int = 0) -> Iterator[Problem]:
    """Fresh symbols for every frame, on the scenario's fading."""
    values = scenario.frame.frame_length * scenario.frame.num_antennas
    return (draw_problem(scenario, scenario.seed + seed, count, first) for first, count in _batch_sizes(frames, values))


def latencies_s(problem: Problem, options: SolverOptions) -> list[float]:
    """The whole time of a call for a single frame, for some of the problem's frames."""
    seconds: list[float] = []
    for frame in range(min(problem.num_frames, _LATENCY_FRAMES)):
        single = problem.select(slice(frame, frame + 1))
        started_s = time.perf_counter()
        design_frames(single, options)
        seconds.append(time.perf_counter() - started_s)
        if sum(seconds) > _LATENCY_S and len(seconds) >= _LEAST_LATENCY_FRAMES:
            break
    return seconds


def bench(batches: Iterable[Problem], options: SolverOptions) -> dict[str, Any]:
    """Throughput with many frames to a call, and latency with one."""
    totals, seconds, iterations, alone = Totals(), 0.0, 0.0, list[float]()
    for problem in batches:
        alone = alone or latencies_s(problem, options)
        started_s = time.perf_counter()
        reports = design_frames(problem, options).reports
        seconds += time.perf_counter() - started_s
        totals.add(reports)
        iterations += sum(report.iterations for report in reports)
    return {
        **totals.summary(),
        "seconds": seconds,
        "frames_per_second": totals.frames / seconds,
        "iterations": iterations / totals.frames,
        "latency_mean_s": float(np.mean(alone)),
        "latency_median_s": float(np.median(alone)),
        "latency_p99_s": float(np.percentile(alone, 99)),
    }
