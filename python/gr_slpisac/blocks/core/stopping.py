"""Noticing, in the middle of long work, that the flowgraph is being stopped or locked."""

import ctypes
import functools
import threading
from collections.abc import Callable

from gr_slpisac.blocks.core.runtime import gr

# boost::this_thread::interruption_requested()
_INTERRUPTION_REQUESTED = "_ZN5boost11this_thread22interruption_requestedEv"


@functools.cache
def _interruption_requested() -> Callable[[], bool]:
    # All that stop() and lock() do is to flag each block's Boost thread, and Python has no binding for that.
    try:
        function = getattr(ctypes.PyDLL(gr.gr_python.__file__), _INTERRUPTION_REQUESTED)
    except (OSError, AttributeError):
        return lambda: False
    function.restype = ctypes.c_bool
    return function


class StopRequest(threading.Event):
    """An event that sets itself when a block's own thread looks at it after `stop()` or `lock()`."""

    def is_set(self) -> bool:
        if _interruption_requested()():
            self.set()
        return super().is_set()

    def wait(self, timeout: float | None = None) -> bool:
        return super().wait(timeout) or self.is_set()
