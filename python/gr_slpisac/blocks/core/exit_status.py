"""Letting a script that asks no block how it fared, such as one from GRC, exit with status 1."""

import atexit
import ctypes
import dis
import sys
import threading
from types import FrameType

# The main thread's outermost frame, once a failure has had nobody to be raised to.
_programs: list[FrameType] = []


def exit_as_failed() -> None:
    """When the program runs to its end, give it status 1. One that calls `sys.exit` keeps its own."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame and frame.f_back:
        frame = frame.f_back
    _programs[:] = [frame] if frame else []


@atexit.register
def _set_status() -> None:
    if not _programs:
        return
    program = _programs.pop()
    if dis.opname[program.f_code.co_code[program.f_lasti]].startswith("RETURN"):
        # Python has no way to change its status by now. This runs after all of Python's own clean-up, and
        # the C library's exit then carries on with its remaining handlers under the new status.
        libc = ctypes.CDLL(None)
        libc["__cxa_atexit"](libc.exit, ctypes.c_void_p(1), None)
