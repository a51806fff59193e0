"""Designing frame after frame for the same users and goal, each on a channel that comes at the last moment."""

import dataclasses
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from gr_slpisac.arrays import Array
from gr_slpisac.design.frame_task import Cancellation
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.peak.frames import solution_of
from gr_slpisac.design.peak.held import HeldJobs
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.report import Report
from gr_slpisac.design.solver import design_frames, designs_of, make_task


@dataclass(frozen=True, eq=False)
class LateDesign:
    """A frame that can go out before it is judged.

    Attributes:
        samples: (1, symbols, carriers, antennas), in the time domain and square-root watts, without prefixes.
        report: Works out what it achieves. Call it once at most.
    """

    samples: Array
    report: Callable[[], Report]


class HeldDesign:
    """Under a limit on the peak, the users' shares and the beams are worked out once, and a frame is one kernel call.

    Any other design is made whole for each frame. A frame in a deep fade is not tried again.

    Args:
        problem: Of one frame, on a channel like those to come.
        options: How to design.
        cancel: Setting it from another thread ends a design with `DesignCancelled`.
    """

    def __init__(self, problem: Problem, options: SolverOptions, cancel: threading.Event | None = None) -> None:
        self._options = options
        self._cancel = cancel
        self._held: HeldJobs | None = None
        if options.limits_peak and options.amplifier_peak_db is None:
            self._held = HeldJobs(make_task(problem, options, Cancellation(cancel)))

    def design(self, problem: Problem) -> LateDesign:
        """Design one frame.

        Args:
            problem: The first one, with another channel and other symbols.
        """
        if self._held is None:
            designs = design_frames(problem, self._options, self._cancel)
            return LateDesign(designs.samples, lambda: designs.reports[0])
        started_s = time.perf_counter()
        outcome = self._held.run(problem)
        samples = outcome.results.samples * problem.amplitude
        seconds = time.perf_counter() - started_s

        def report() -> Report:
            designs = designs_of(outcome.task, solution_of(outcome), started_s)
            return dataclasses.replace(designs.reports[0], seconds=seconds)

        return LateDesign(samples, report)
