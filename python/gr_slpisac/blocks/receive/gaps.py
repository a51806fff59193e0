"""Counting the gaps in a radio's stream."""

from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.runtime import pmt

_RX_TIME = pmt.intern("rx_time")


class GapCounter:
    """A source tags the time after an overflow, but also after a retune. Only a jump in it counts."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz, self.count = sample_rate_hz, 0
        self.forget_time()

    def forget_time(self) -> None:
        """The stream starts anew."""
        self._last: tuple[int, int, float] | None = None

    def look(self, block: Block, items: int) -> None:
        """At the next `items` of the block's first input."""
        first = block.nitems_read(0)
        for tag in block.get_tags_in_range(0, first, first + items, _RX_TIME):
            with block.tolerating("the rx_time tag is ignored"):
                whole_s, fraction_s = pmt.to_python(tag.value)
                if self._last:
                    elapsed_s = whole_s - self._last[1] + (fraction_s - self._last[2])
                    self.count += abs(elapsed_s * self._rate_hz - (tag.offset - self._last[0])) > 0.5
                self._last = (tag.offset, whole_s, fraction_s)
