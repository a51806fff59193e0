"""How the kernel's time and memory grow with the size."""

import dataclasses
import functools
import math
import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import STREAMING, Cases, in_turns, timed
from gr_slpisac.design import Problem, alm, design_frames
from gr_slpisac.design.solver import make_task
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario import Scenario

_POWERS_OF_TWO = (32, 64, 128, 256, 512, 1024)
_OTHER_SIZES = {48: (32, 64), 56: (32, 64), 1200: (1024,)}
_EVALUATIONS = 100


def _problem(carriers: int, frames: int, **sizes: int) -> Problem:
    """The power grows with the subcarriers, so that every size is equally hard."""
    changes = {f"frame.{name}": value for name, value in {"num_carriers": carriers, **sizes}.items()}
    powers = {"frame.tx_power_w": 10 * carriers / 32, "goal.illumination_w": 8 * carriers / 32, "goal.snr_target_db": 6}
    return draw_problem(Scenario().changed({**changes, **powers, "fading.hold_frames": 0}), seed=0, frames=frames)


def _seconds_per_sample(carriers: int) -> float:
    """Of one evaluation and step. No job is ever done here, so all lanes stay busy."""
    task = make_task(_problem(carriers, max(1, 512 // carriers)), STREAMING)
    rule = dataclasses.replace(alm.direct_rule(task), tolerance=0.0, max_evaluations=_EVALUATIONS)
    kernel = functools.partial(task.backend.run, task.constraints, alm.direct_jobs(task), rule)
    return timed(kernel) / (int(kernel().evaluations.sum()) * carriers)


def _large_frame() -> str:
    problem = _problem(1024, 1, num_antennas=16, num_users=8, num_symbols=14)
    design_frames(_problem(32, 1), STREAMING)
    with open("/proc/self/statm") as status:  # noqa: PTH123
        before_mb = int(status.read().split()[1]) * resource.getpagesize() / 1e6
    report = design_frames(problem, STREAMING).reports[0]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return (
        f"16 antennas, 8 users, 1024 x 14: {report.status}, {1e3 * report.seconds:.0f} ms, "
        f"at most {peak_mb - before_mb:.0f} MB"
    )


def run(cases: Cases) -> Iterator[str]:
    seconds = in_turns(
        {str(size): functools.partial(_seconds_per_sample, size) for size in (*_POWERS_OF_TWO, *_OTHER_SIZES)}
    )
    for size in _POWERS_OF_TWO:
        growth = seconds[str(size)] / seconds["32"] / (math.log2(size) / 5)
        yield (
            f"{size} subcarriers: {1e6 * 16 * size * seconds[str(size)]:.1f} us for an iteration of 16 "
            f"symbols, {growth:.2f}x N log N"
        )
    for size, neighbours in _OTHER_SIZES.items():
        yield (
            f"{size} subcarriers: {seconds[str(size)] / min(seconds[str(each)] for each in neighbours):.2f}x "
            "the faster neighbour, per sample"
        )
    # A process of its own has a peak that is this frame's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        yield pool.submit(_large_frame).result()
