"""Searching intervals in another process, at a low priority, where the search holds nobody's GIL."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
import warnings

from gr_slpisac.radar.estimation.estimate import Estimate
from gr_slpisac.radar.integration import Interval

# multiprocessing would run the user's script again, and a GRC flowgraph's too.
_PROGRAM = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); os.nice(19); "
    f"sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
)


class SearchProcess:
    """It starts with the first interval. If it fails, the caller's own thread searches."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._has_failed = False
        self.cpu_s = 0.0

    def search(self, interval: Interval) -> Estimate:
        """As `interval.search()`."""
        try:
            if not self._has_failed and (estimate := self._ask(interval)):
                return estimate
        except (OSError, EOFError, pickle.UnpicklingError):
            if not self._has_failed:
                warnings.warn("the radar's search process failed, so the flowgraph's own does the search", stacklevel=1)
            self.abandon()
        return interval.search()

    def _ask(self, interval: Interval) -> Estimate | None:
        child = self._child = self._child or subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        if self._has_failed or not (child.stdin and child.stdout):
            return None
        child.stdin.write(pickle.dumps(interval, pickle.HIGHEST_PROTOCOL))
        child.stdin.flush()
        estimate, cpu_s = pickle.load(child.stdout)
        self.cpu_s += cpu_s
        return estimate

    def abandon(self) -> None:
        """Have the caller's thread finish any search that is under way. On a busy machine the process gets no time."""
        self._has_failed = True
        if self._child:
            self._child.kill()

    def close(self) -> None:
        """End the process, once no search is under way. Another search starts a new one."""
        self.abandon()
        if self._child:
            self._child.communicate()
        self._child, self._has_failed = None, False


def serve() -> None:
    """The other process's loop. It ends when its input does."""
    if hasattr(os, "SCHED_IDLE"):
        # Linux then takes its core for an idle one, and wakes the flowgraph's threads there.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    try:
        while True:
            began_s = time.process_time()
            estimate = pickle.load(sys.stdin.buffer).search()
            answers.write(pickle.dumps((estimate, time.process_time() - began_s), pickle.HIGHEST_PROTOCOL))
            answers.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
