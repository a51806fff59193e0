"""Searching intervals in another process, at a low priority, where the search holds nobody's GIL."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
import warnings
from typing import NamedTuple

from gr_slpisac.one_core import free_from_core
from gr_slpisac.radar.estimation.estimate import Estimate
from gr_slpisac.radar.integration import Interval

# The other process's program, since multiprocessing would run the user's script again, and a GRC flowgraph's too.
# Ctrl-C is for the flowgraph, which then ends the process. Its arguments are this process's import path.
_PROGRAM = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
os.nice(19)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve()
"""


class _Answer(NamedTuple):
    """What the process sends back for each interval, with the processor time that it took."""

    estimate: Estimate
    cpu_s: float


class SearchProcess:
    """It starts with the first interval. If it fails, the caller's own thread searches.

    Attributes:
        cpu_s: The processor time that its searches have taken.
    """

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._is_abandoned = False
        self.cpu_s = 0.0

    def search(self, interval: Interval) -> Estimate:
        """As `interval.search()`."""
        try:
            estimate = self._ask(interval)
            if estimate is not None:
                return estimate
        except (OSError, EOFError, pickle.UnpicklingError):
            if not self._is_abandoned:
                warnings.warn("the radar's search process failed, so the flowgraph's own does the search", stacklevel=1)
            self.abandon()
        return interval.search()

    def abandon(self) -> None:
        """Have the caller's thread finish any search that is under way. On a busy machine the process gets no time."""
        self._is_abandoned = True
        if self._child:
            self._child.kill()

    def close(self) -> None:
        """End the process, once no search is under way. Another search starts a new one."""
        self.abandon()
        if self._child:
            self._child.communicate()
        self._child = None
        self._is_abandoned = False

    def _ask(self, interval: Interval) -> Estimate | None:
        """None if the process has been abandoned."""
        if self._is_abandoned:
            return None
        child = self._child or _start_child()
        self._child = child
        # Another thread may have abandoned it while it started, with nothing to kill yet.
        if self._is_abandoned or not (child.stdin and child.stdout):
            return None
        child.stdin.write(pickle.dumps(interval, pickle.HIGHEST_PROTOCOL))
        child.stdin.flush()
        answer: _Answer = pickle.load(child.stdout)
        self.cpu_s += answer.cpu_s
        return answer.estimate


def _start_child() -> subprocess.Popen[bytes]:
    child = subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
    )
    free_from_core(child.pid)
    return child


def serve() -> None:
    """The other process's loop. It ends when its input does."""
    if hasattr(os, "SCHED_IDLE"):
        # Linux then takes its core for an idle one, and wakes the flowgraph's threads there.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    answers = sys.stdout.buffer
    # Anything printed would corrupt the answers.
    sys.stdout = sys.stderr
    try:
        while True:
            began_s = time.process_time()
            interval: Interval = pickle.load(sys.stdin.buffer)
            estimate = interval.search()
            answer = _Answer(estimate, cpu_s=time.process_time() - began_s)
            answers.write(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))
            answers.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
