"""The two objectives at the paper's setting, one frame to a call; and the paper's against another installation."""

import contextlib
import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.design import Problem
from gr_slpisac.design.problem_files import SCALARS, with_random_symbols
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario import Scenario

_DRAWS, _TURN, _BATCH_FRAMES, _ROUNDS = 200, 20, 250, 9
# It uses only what every release has.
_TIMER = """
import json, sys, time
from gr_slpisac.design import SolverOptions, design_frames, load_problem
for line in sys.stdin:
    paths, options, apart = json.loads(line)
    problems, options, results = [load_problem(path) for path in paths], SolverOptions(**options), []
    if apart:
        problems = [each.select(slice(frame, frame + 1)) for each in problems for frame in range(each.num_frames)]
    for problem in problems:
        started_s = time.perf_counter()
        reports = design_frames(problem, options).reports
        seconds = (time.perf_counter() - started_s) / len(reports)
        results += [(seconds, each.iterations, each.status == "met", each.isl_db) for each in reports]
    print(json.dumps(results), flush=True)
"""

Timer = Callable[..., np.ndarray]


@contextlib.contextmanager
def _timer(python: str) -> Iterator[Timer]:
    """A function that gives each frame's seconds, evaluations, success and ISL, as that Python designs it."""
    with subprocess.Popen([python, "-c", _TIMER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:

        def time_files(paths: Sequence[str], apart: bool = True, **options: object) -> np.ndarray:
            assert child.stdin and child.stdout
            print(json.dumps([paths, {"isl_db": -40, **options}, apart]), file=child.stdin, flush=True)
            return np.array(json.loads(child.stdout.readline()))

        yield time_files


def _saved(problem: Problem, path: Path) -> str:
    np.savez(path, **{name: getattr(problem, name) for name in ("channel", "symbols", *SCALARS)})
    return str(path)


def run(cases: Cases) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, _timer(sys.executable) as own, _timer(cases.against) as other:
        draws = [_saved(draw_problem(Scenario(), seed), Path(folder, f"{seed}.npz")) for seed in range(_DRAWS)]
        contenders: dict[str, Timer] = {
            "error rate": functools.partial(own, objective="error-rate"),
            "margin": own,
            "the other's margin": other,
        }
        for contender in contenders.values():
            contender(draws[:3])
        turns = [[each(draws[at : at + _TURN]) for each in contenders.values()] for at in range(0, _DRAWS, _TURN)]
        results = np.concatenate(turns, axis=1)
        for name, (seconds, evaluations, met, isl_db) in zip(contenders, results.swapaxes(1, 2), strict=True):
            yield (
                f"{name}: mean {1e3 * seconds.mean():.2f} ms = {seconds.mean() / results[0, :, 0].mean():.1f}x, "
                f"median {1e3 * np.median(seconds):.2f} ms, 99% {1e3 * np.percentile(seconds, 99):.2f} ms; "
                f"{evaluations.mean():.0f} evaluations; {met.sum():.0f} of {_DRAWS} met everything; "
                f"{(isl_db <= -40).sum()} reached the ISL"
            )
        easy = [
            _saved(with_random_symbols(problem, _BATCH_FRAMES), Path(folder, f"easy{index}.npz"))
            for index, problem in enumerate(cases.easy.values())
        ]
        for apart in (False, True):
            rounds = [[each(easy, apart)[:, 0].mean() for each in (own, other)] for _ in range(_ROUNDS)]
            own_s, other_s = np.transpose(rounds)
            yield (
                f"margin on easy channels, {'one to a call' if apart else 'in batches'}: "
                f"{1e3 * np.median(own_s):.3f} ms a frame, {np.median(own_s / other_s):.2f}x the other's time"
            )
