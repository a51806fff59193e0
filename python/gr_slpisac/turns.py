"""Threads that make many small NumPy calls take turns.

NumPy lets go of the GIL in most calls. Two such threads at once would hand it over tens of thousands of times a second,
and run slower on two cores than on one. Waiting for a turn wakes a thread only once.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# A turn is only a courtesy, so that no thread can hang another.
_PATIENCE_S = 0.02
# All but the urgent pass the gate first, so at most one of them is ahead of it.
_turn, _gate = threading.Lock(), threading.Lock()


class _Own(threading.local):
    has_turn = has_gate = is_urgent = False


_own = _Own()


@contextmanager
def taking_turn(is_urgent: bool = False) -> Iterator[None]:
    """For some milliseconds of work that waits for nothing. Work that has a deadline `is_urgent`."""
    _own.is_urgent = is_urgent
    _take()
    try:
        yield
    finally:
        _give_up()


@contextmanager
def outside_turn() -> Iterator[None]:
    """Within a turn, for long work that does not hold the GIL."""
    had_turn = _own.has_turn
    _give_up()
    try:
        yield
    finally:
        if had_turn:
            _take()


def _take() -> None:
    _own.has_gate = not _own.is_urgent and _gate.acquire(timeout=4 * _PATIENCE_S)
    _own.has_turn = _turn.acquire(timeout=_PATIENCE_S)


def _give_up() -> None:
    if _own.has_turn:
        _turn.release()
    if _own.has_gate:
        _gate.release()
    _own.has_turn = _own.has_gate = False
