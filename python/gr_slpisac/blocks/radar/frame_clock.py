"""When frames were sent."""

from collections.abc import Iterator, Mapping
from typing import Any

from gr_slpisac.blocks.core.runtime import pmt


class FrameClock:
    """Follows `frame_time` tags. A frame without one comes `period_samples` after the one before."""

    def __init__(self, period_samples: int) -> None:
        self._period_samples, self._next = period_samples, 0

    def times(self, tags: Mapping[int, Any], count: int) -> Iterator[int]:
        """The time in samples of each of the next `count` frames, given the tags of those that have one."""
        for frame in range(count):
            time = pmt.to_uint64(tags[frame]) if frame in tags else self._next
            self._next = time + self._period_samples
            yield time
