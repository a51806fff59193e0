"""A message input whose queue stays short. GNU Radio's own grows without limit."""

import warnings
from collections.abc import Callable
from typing import Any

from gr_slpisac.blocks.core.runtime import pmt

# Messages that may wait: for a port where only recent ones matter, and for one that should miss none.
RECENT, EVERY = 128, 8192


class Inbox:
    """Hands a port's messages to `handler`, and drops the oldest while more than `backlog` wait."""

    def __init__(self, gateway: Any, port: str, handler: Callable[[Any], None], backlog: int) -> None:
        self._gateway, self._port, self._handler, self._backlog = gateway, pmt.intern(port), handler, backlog
        self._left_over = self.dropped = 0

    def deliver(self, message: Any) -> None:
        excess = self._gateway.nmsgs(self._port) - self._backlog
        if excess < 0:
            self._handler(message)
            return
        if self._backlog >= EVERY and not self.dropped:
            warnings.warn(f"{self._gateway.name()} cannot keep up, and drops {self._port} messages", stacklevel=1)
        self._discard(excess)
        self.dropped += excess + 1

    def mark_left_over(self) -> None:
        """What waits now belongs to the run that is ending."""
        self._left_over = self._gateway.nmsgs(self._port)

    def reset(self) -> None:
        """Forget the last run. Messages posted since it ended stay."""
        self._discard(self._left_over)
        self._left_over = self.dropped = 0

    def _discard(self, count: int) -> None:
        for _ in range(count):
            self._gateway.delete_head_nowait(self._port)
