"""Putting retransmitted packets back in order, at a user."""

from typing import NamedTuple

from gr_slpisac.link.mac.packets import SEQUENCE_NUMBERS, Packet, unwrapped

# A gap may never fill: an earlier run of this user may have had that packet. So it is given up after this long,
# which is eight round trips at the slowest pace of the shipped scenarios,
_PATIENCE_S = 1.0
# and once so many blocks have decoded too, since nothing is sent again through an outage.
_PATIENCE_BLOCKS = 64
# Well within the half of the numbers that can be unwrapped.
_MOST_HELD_PACKETS = SEQUENCE_NUMBERS // 4


class _Held(NamedTuple):
    packet: Packet
    time_s: float
    blocks_decoded: int


class Resequencer:
    """Holds each packet until those before it have come. None is dropped: one that was given up on comes late."""

    def __init__(self) -> None:
        self._session = b""
        # By unwrapped number, in the order of arrival.
        self._held: dict[int, _Held] = {}
        self._next = 0
        self._newest: int | None = None

    def push(self, packets: list[Packet], time_s: float, blocks_decoded: int) -> list[Packet]:
        """The packets whose turn has come. Call it for every frame, also one that gave none.

        Args:
            packets: What `Terminal.receive` gave for the frame.
            time_s: The frame's time in the user's stream.
            blocks_decoded: The terminal's count so far.
        """
        ready = []
        for packet in packets:
            if packet.session != self._session:
                ready += self._begin_session(packet.session)
            number = unwrapped(packet.sequence, self._newest)
            self._newest = number
            if number < self._next:
                ready.append(packet)
            else:
                self._held[number] = _Held(packet, time_s, blocks_decoded)
        ready += self._take_run()
        while self._held and self._is_overdue(next(iter(self._held.values())), time_s, blocks_decoded):
            self._next = min(self._held)
            ready += self._take_run()
        return ready

    def _begin_session(self, session: bytes) -> list[Packet]:
        """A base station that has started again fills no old gap, and counts from 0."""
        left_over = [self._held[number].packet for number in sorted(self._held)]
        self._session = session
        self._held.clear()
        self._next = 0
        self._newest = None
        return left_over

    def _take_run(self) -> list[Packet]:
        """Those up to the next gap."""
        run = []
        while self._next in self._held:
            run.append(self._held.pop(self._next).packet)
            self._next += 1
        return run

    def _is_overdue(self, oldest: _Held, time_s: float, blocks_decoded: int) -> bool:
        if len(self._held) > _MOST_HELD_PACKETS:
            return True
        return time_s - oldest.time_s > _PATIENCE_S and blocks_decoded - oldest.blocks_decoded > _PATIENCE_BLOCKS
