"""The time for one frame alone, with and without a deadline."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.common import STREAMING, Cases, in_turns, timed
from gr_slpisac.design import Problem, Report, design_frames
from gr_slpisac.design.problem_files import with_random_symbols

_FRAMES, _BATCH_FRAMES = 60, 300


def _seconds(problems: list[Problem]) -> float:
    return timed(lambda: [design_frames(problem, STREAMING) for problem in problems])


def run(cases: Cases) -> Iterator[str]:
    for kind, problems in (("easy", cases.easy), ("hard", cases.hard)):
        many = [with_random_symbols(problem, _FRAMES) for problem in problems.values()]
        frames = [problem.select(slice(frame, frame + 1)) for problem in many for frame in range(_FRAMES)]
        for deadline_s in (None, 0.01, 0.002):
            options, reports = dataclasses.replace(STREAMING, deadline_s=deadline_s), list[Report]()
            seconds = [timed(lambda: reports.extend(design_frames(frame, options).reports)) for frame in frames]  # noqa: B023
            margins = [report.margin_ratio for report in reports]
            yield (
                f"{kind}, deadline {deadline_s}: median {1e3 * np.median(seconds):.2f} ms, "
                f"99% {1e3 * np.percentile(seconds, 99):.2f} ms; "
                f"{np.mean([report.status == 'met' for report in reports]):.0%} met everything, "
                f"{np.mean([report.constraints_met for report in reports]):.0%} the constraints; "
                f"worst margin {min(margins):.2f}"
            )
    for name, case in cases.easy.items():
        problem = with_random_symbols(case, _BATCH_FRAMES)
        frames = [problem.select(slice(frame, frame + 1)) for frame in range(_BATCH_FRAMES)]
        contenders = {"batch": [problem], "alone": frames}
        taken = in_turns({key: functools.partial(_seconds, each) for key, each in contenders.items()})
        alone_ms, ratio = 1e3 * taken["alone"] / _BATCH_FRAMES, taken["alone"] / taken["batch"]
        yield f"{name}: alone {alone_ms:.2f} ms = {ratio:.1f}x its share of a batch"
