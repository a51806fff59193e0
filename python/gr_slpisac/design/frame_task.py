"""What every design method is given, and what it returns."""

import threading
from dataclasses import dataclass

from gr_slpisac.arrays import Array
from gr_slpisac.design.backend import Backend
from gr_slpisac.design.metrics import Measurements
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.errors import DesignCancelled


class Cancellation:
    """Ends the work of every thread, at the caller's wish or when one of them fails."""

    def __init__(self, requested: threading.Event | None) -> None:
        self._requested = requested
        self._failed = False

    def check(self) -> None:
        if self._failed or (self._requested and self._requested.is_set()):
            raise DesignCancelled("the design was cancelled")

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._failed = kind is not None


@dataclass(frozen=True, eq=False)
class FrameTask:
    """Some frames to design. A method calls `cancellation.check` often."""

    problem: Problem
    constraints: Constraints
    options: SolverOptions
    backend: Backend
    cancellation: Cancellation


@dataclass(frozen=True, eq=False)
class FrameSolution:
    """`samples` is (frames, symbols, carriers, antennas), scaled so that the constant modulus is 1.

    The other arrays have one entry for each frame. A method that has measured the samples itself says so in
    `measurements`, which hold but for the frames marked `unmeasured`. `shares` (frames, users) is under 1 for users
    who gave way, and 0 if wholly. Without `seconds`, the frames share the time equally.
    """

    samples: Array
    iterations: Array
    seconds: Array | None = None
    timed_out: Array | None = None
    measurements: Measurements | None = None
    unmeasured: Array | None = None
    shares: Array | None = None
