"""Selective-repeat ARQ for one user: which blocks are in flight, and what became of them.

There is no timer. Each report acknowledges its own frame and the 63 before it, so a block is settled by the first
report on its frame or a later one. It is a NACK unless that report says that it was decoded.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from gr_slpisac.link.csi.reports import HISTORY_FRAMES, ChannelReport
from gr_slpisac.link.mac.mcs_selection import Grant
from gr_slpisac.link.mac.segments import Segment, SegmentQueue, payload_bytes

# Delivery and goodput are shown over this many blocks, which resolves 1%.
RECENT_BLOCKS = 100


@dataclass(slots=True)
class _SentBlock:
    frame: int
    grant: Grant
    segments: list[Segment]


class Outcome(NamedTuple):
    """The ACK or NACK of a block, and the grant under which it was sent."""

    grant: Grant
    is_decoded: bool


class Arrival(NamedTuple):
    """A block that was acknowledged."""

    frame: int
    payload_bytes: int


class RecentDelivery:
    """Whether each of the last blocks was decoded."""

    def __init__(self) -> None:
        self._outcomes: deque[bool] = deque(maxlen=RECENT_BLOCKS)

    def add(self, is_decoded: bool) -> None:
        self._outcomes.append(is_decoded)

    @property
    def blocks(self) -> int:
        return len(self._outcomes)

    @property
    def share(self) -> float:
        """Of those that were decoded; NaN before the first block."""
        return sum(self._outcomes) / len(self._outcomes) if self._outcomes else math.nan


class ArqSender:
    """Takes blocks for a plan, which is then launched or recalled. Reports settle the blocks that were launched.

    Args:
        queue: The user's packets.
        retransmits: If false, a block that fails is only counted.
    """

    def __init__(self, queue: SegmentQueue, retransmits: bool) -> None:
        self.queue = queue
        self._retransmits = retransmits
        self._in_flight: deque[_SentBlock] = deque()
        self.delivery = RecentDelivery()
        self.arrivals: deque[Arrival] = deque(maxlen=RECENT_BLOCKS)
        self.blocks_sent = 0
        self.blocks_decoded = 0
        self.bytes_acknowledged = 0
        self._last_excused_frame = -1

    def take_block(self, frame: int, grant: Grant, block_bytes: int) -> bytes:
        """The block for the frame of this index. Frames must come in order."""
        block, segments = self.queue.next_block(block_bytes)
        self._in_flight.append(_SentBlock(frame, grant, segments))
        return block

    @property
    def newest_grant(self) -> Grant:
        return self._in_flight[-1].grant

    def launch(self, count: int, grant: Grant) -> None:
        """The newest `count` blocks go on the air, and are to be judged by this grant."""
        for age in range(1, count + 1):
            self._in_flight[-age].grant = grant
        self.blocks_sent += count

    def recall(self, count: int) -> None:
        """The newest `count` blocks never went out, so their packets wait again."""
        recalled = [self._in_flight.pop() for _ in range(count)]
        for block in reversed(recalled):
            self.queue.retransmit(block.segments)

    def excuse(self, frames: int) -> None:
        """The user has yet to learn how to receive the newest block, and will have after so many more frames."""
        self._last_excused_frame = self._in_flight[-1].frame + frames

    def acknowledge(self, report: ChannelReport, measured_frame: int) -> list[Outcome]:
        """Settle every block up to the frame that a report is about.

        Returns:
            The outcomes that link adaptation can learn from. No MCS would have saved a frame that was missed, hit by
            interference or excused, so those NACKs are left out.
        """
        outcomes = []
        while self._in_flight and self._in_flight[0].frame <= measured_frame:
            block = self._in_flight.popleft()
            frames_back = measured_frame - block.frame
            is_decoded = _history_says(report.decoded, frames_back)
            if is_decoded:
                self._on_ack(block)
            else:
                self._on_nack(block)
            is_excused = block.frame <= self._last_excused_frame
            if is_decoded or (_history_says(report.undisturbed, frames_back) and not is_excused):
                outcomes.append(Outcome(block.grant, is_decoded))
        return outcomes

    def fail_all(self) -> None:
        """The user is gone, so whatever it has not acknowledged counts as lost."""
        while self._in_flight:
            self._on_nack(self._in_flight.popleft())

    def _on_ack(self, block: _SentBlock) -> None:
        size = payload_bytes(block.segments)
        self.delivery.add(True)
        self.queue.confirm(block.segments)
        self.arrivals.append(Arrival(block.frame, size))
        self.blocks_decoded += 1
        self.bytes_acknowledged += size

    def _on_nack(self, block: _SentBlock) -> None:
        self.delivery.add(False)
        if self._retransmits:
            self.queue.retransmit(block.segments)


def _history_says(history: int, frames_back: int) -> bool:
    return frames_back < HISTORY_FRAMES and bool(history >> frames_back & 1)
