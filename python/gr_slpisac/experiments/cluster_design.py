"""Designing many frames on a Dask cluster."""

import math

from gr_slpisac.design import Designs, Problem, SolverOptions, design_frames
from gr_slpisac.design.solver import join_designs
from gr_slpisac.experiments.runner import Runner

# Enough parts for workers to share unevenly hard frames, and each worth the trip.
_LEAST_PARTS, _VALUES_PER_PART = 16, 1 << 19


def design_on_cluster(problem: Problem, options: SolverOptions, scheduler: str) -> Designs:
    """The same frames as `design_frames` gives on a worker's kind of processor."""
    size = max(1, min(problem.num_frames // _LEAST_PARTS, _VALUES_PER_PART // math.prod(problem.frame_shape)))
    parts = [
        {"problem": problem.select(slice(first, first + size)), "options": options}
        for first in range(0, problem.num_frames, size)
    ]
    return join_designs(Runner(scheduler=scheduler).map(design_frames, parts, "design"), problem.num_frames)
