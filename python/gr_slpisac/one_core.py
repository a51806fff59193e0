"""Threads that share the GIL can share a core too, on Linux.

On several cores, one that waits takes the GIL at each small NumPy call of another: a hundred times for a frame that
is precoded late. On one core it takes it only when it gets to run, and the same work costs a quarter less.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterable

# Helper threads of the blocks have this name. A program's own threads are left where they are.
HELPER_THREAD = "slpisac helper"
# A thread that gives way gets a third of another's share. With less, it would starve on a busy host, GIL in hand.
_NICER = 5
_CAN_PIN = hasattr(os, "sched_setaffinity")


def _process_cores() -> set[int]:
    """Those of the main thread, which is never moved."""
    return os.sched_getaffinity(os.getpid())


def share_this_core(thread_ids: Iterable[int]) -> None:
    """Keep these threads on the caller's present core, but for any that somebody has given cores of their own.

    Args:
        thread_ids: As `threading.get_native_id` gives them. Some may have ended.
    """
    if not _CAN_PIN:
        return
    core = ctypes.CDLL(None).sched_getcpu()
    for thread_id in set(thread_ids) - {os.getpid()}:
        with contextlib.suppress(OSError):
            if os.sched_getaffinity(thread_id) == _process_cores():
                os.sched_setaffinity(thread_id, {core})


def give_way(thread_ids: Iterable[int]) -> None:
    """Have these threads leave their core to the others, while those have work. It lasts until they end.

    Args:
        thread_ids: As for `share_this_core`.
    """
    if not _CAN_PIN:
        return
    niceness = os.getpriority(os.PRIO_PROCESS, os.getpid()) + _NICER
    for thread_id in set(thread_ids) - {os.getpid()}:
        with contextlib.suppress(OSError):
            # A priority that somebody has set stays.
            if os.sched_getscheduler(thread_id) == os.SCHED_OTHER:
                # Such a thread does not take the core from another as it wakes.
                os.sched_setscheduler(thread_id, os.SCHED_BATCH, os.sched_param(0))
                os.setpriority(os.PRIO_PROCESS, thread_id, niceness)


def free_from_core(thread_id: int) -> None:
    """Let a child process or a thread use every core. It has inherited the core of the one that began it."""
    if _CAN_PIN:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(thread_id, _process_cores())
