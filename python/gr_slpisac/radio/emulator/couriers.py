"""On the wall clock, a stand-in user's report and a real user's samples leave on time."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from gr_slpisac.one_core import HELPER_THREAD
from gr_slpisac.turns import taking_turn

Parcel = TypeVar("Parcel")


class Courier(Generic[Parcel]):
    """A thread that makes each parcel as soon as it is posted, and delivers it at its time. They keep their order.

    Args:
        deliver: Gets each parcel, in the courier's thread.
    """

    def __init__(self, deliver: Callable[[Parcel], None]) -> None:
        self._deliver = deliver
        self._posted: queue.SimpleQueue[tuple[float, Callable[[], Parcel]] | None] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=HELPER_THREAD, daemon=True)
        self._thread.start()

    def post(self, due_s: float, make: Callable[[], Parcel]) -> None:
        """`due_s` is by `time.monotonic()`. It raises whatever went wrong with an earlier parcel."""
        if self._failure:
            raise self._failure
        self._posted.put((due_s, make))

    def close(self) -> None:
        """What is not due yet is dropped."""
        self._closing.set()
        self._posted.put(None)
        self._thread.join()

    def _run(self) -> None:
        try:
            for due_s, make in iter(self._posted.get, None):
                with taking_turn():
                    parcel = make()
                if self._closing.wait(due_s - time.monotonic()):
                    return
                self._deliver(parcel)
        except Exception as failure:
            self._failure = failure
