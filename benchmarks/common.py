"""The problems that benchmarks run on, and how they are timed."""

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gr_slpisac.design import Problem, SolverOptions, load_problem
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario import Scenario

STREAMING = SolverOptions(isl_db=-40)


@dataclass(frozen=True)
class Cases:
    """The paper's size: `easy` at an SNR target of 6 dB, and `hard` at the paper's 10 dB.

    `against` is the Python of an installation to compare with.
    """

    easy: dict[str, Problem]
    hard: dict[str, Problem]
    against: str = sys.executable

    @classmethod
    def of(cls, easy: list[str], hard: list[str], against: str = sys.executable) -> "Cases":
        def problems(paths: list[str], snr_db: float) -> dict[str, Problem]:
            scenario = Scenario().changed({"goal.snr_target_db": snr_db, "fading.distances_m": [35, 50, 65, 80]})
            given = {Path(path).stem: load_problem(path) for path in paths}
            return given or {f"draw {seed} at {snr_db} dB": draw_problem(scenario, seed) for seed in range(4)}

        return cls(problems(easy, 6), problems(hard, 10), against)


def timed(action: Callable[[], object]) -> float:
    started_s = time.perf_counter()
    action()
    return time.perf_counter() - started_s


def in_turns(contenders: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """The median of what each contender returns. They take turns, so a busy moment hits them alike."""
    results = [[contender() for contender in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, np.median(results, axis=0).tolist(), strict=True))
