"""Packets in the blocks of version 2: cut into segments, any of which can be sent again.

docs/formats.md has the layout.
"""

import struct
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from gr_slpisac.link.mac.packets import MAX_PAYLOAD_BYTES, Packet, checksum

# A block's session; a segment's sequence number, offset, and length with a flag for the packet's last.
_SESSION, _SEGMENT, _CRC = struct.Struct("<H"), struct.Struct("<HHH"), struct.Struct("<I")
_LAST, _FILLER = 0x8000, 0xFFFF
BLOCK_OVERHEAD_BYTES = _SESSION.size + _CRC.size
SMALLEST_BLOCK_BYTES = BLOCK_OVERHEAD_BYTES + _SEGMENT.size + 1
_REMEMBERED_PACKETS, _MOST_PARTIAL_PACKETS = 1 << 14, 256


@dataclass(eq=False, slots=True)
class _Outgoing:
    sequence: int
    payload: bytes
    segments_open: int = 1
    was_sent: bool = False


@dataclass(slots=True)
class Segment:
    packet: _Outgoing
    start: int
    end: int


class SegmentQueue:
    """One user's bounded queue. `session` tells a user that the base station has started again.

    `sent` counts packets whose last byte has gone into a block, and `acknowledged` those that arrived whole.
    """

    def __init__(self, user: int, session: int, queue_packets: int = 256) -> None:
        self._user, self.session, self._capacity = user, session, queue_packets
        self._fresh: deque[Segment] = deque()
        self._again: deque[Segment] = deque()
        self.queued = self.sent = self.dropped = self.acknowledged = self.resent_bytes = 0
        # With each segment's header.
        self.waiting_bytes = 0

    @property
    def is_full(self) -> bool:
        return len(self._fresh) >= self._capacity

    def offer(self, payload: bytes) -> bool:
        """Queue a packet, or count it as dropped if the queue is full or it is too long."""
        if self.is_full or len(payload) > MAX_PAYLOAD_BYTES:
            self.dropped += 1
            return False
        self._fresh.append(Segment(_Outgoing(self.queued & 0xFFFF, payload), 0, len(payload)))
        self.queued, self.waiting_bytes = self.queued + 1, self.waiting_bytes + _SEGMENT.size + len(payload)
        return True

    def next_block(self, block_bytes: int) -> tuple[bytes, list[Segment]]:
        """A block of this size, and the segments in it."""
        block, taken = bytearray(_SESSION.pack(self.session)), []
        while (queue := self._again or self._fresh) and (
            room := block_bytes - _CRC.size - len(block) - _SEGMENT.size
        ) > 0:
            whole = queue.popleft()
            packet, end = whole.packet, min(whole.end, whole.start + min(room, _LAST - 2))
            self.waiting_bytes -= end - whole.start + _SEGMENT.size * (end == whole.end)
            if end < whole.end:
                queue.appendleft(Segment(packet, end, whole.end))
                packet.segments_open += 1
            is_last = end == len(packet.payload)
            self.sent, packet.was_sent = self.sent + (is_last and not packet.was_sent), packet.was_sent or is_last
            block += _SEGMENT.pack(packet.sequence, whole.start, end - whole.start + _LAST * is_last)
            block += packet.payload[whole.start : end]
            whole.end = end
            taken.append(whole)
        body = bytes(block).ljust(block_bytes - _CRC.size, b"\xff")
        return body + _CRC.pack(checksum(self._user, body)), taken

    def confirm(self, segments: list[Segment]) -> None:
        """These have arrived."""
        for segment in segments:
            segment.packet.segments_open -= 1
            self.acknowledged += not segment.packet.segments_open

    def send_again(self, segments: list[Segment]) -> None:
        """These go before any new packet."""
        self._again += segments
        size = sum(segment.end - segment.start for segment in segments)
        self.resent_bytes, self.waiting_bytes = (
            self.resent_bytes + size,
            self.waiting_bytes + size + _SEGMENT.size * len(segments),
        )


@dataclass
class _Incoming:
    pieces: dict[int, bytes] = field(default_factory=dict)
    length: int | None = None

    def whole(self) -> bytes | None:
        if self.length is None or sum(map(len, self.pieces.values())) < self.length:
            return None
        payload = bytearray()
        for start, piece in sorted(self.pieces.items()):
            if start > len(payload):
                return None
            payload += piece[len(payload) - start :]
        return bytes(payload) if len(payload) == self.length else None


class Reassembler:
    """Gives each packet once, as soon as it is whole; one that was sent again comes after later ones.

    `rejected` counts packets that were given up in part, and `missed` those before the newest that have not come.
    """

    def __init__(self, user: int) -> None:
        self._user, self._session = user, b""
        self._partial: OrderedDict[int, _Incoming] = OrderedDict()
        self._done: OrderedDict[int, None] = OrderedDict()
        self._newest: int | None = None
        self.delivered = self.rejected = self.missed = 0

    def push(self, block: bytes) -> list[Packet] | None:
        """The packets that this block completes; None if its CRC fails."""
        body = block[: -_CRC.size]
        if len(block) < BLOCK_OVERHEAD_BYTES or block[-_CRC.size :] != _CRC.pack(checksum(self._user, body)):
            return None
        if body[: _SESSION.size] != self._session:
            self._session, self._newest = body[: _SESSION.size], None
            self._partial.clear()
            self._done.clear()
        position, packets = _SESSION.size, []
        while position + _SEGMENT.size <= len(body) and (header := _SEGMENT.unpack_from(body, position))[2] != _FILLER:
            sequence, start, flagged = header
            first = position + _SEGMENT.size
            position = first + flagged % _LAST
            if packet := self._add(sequence, start, body[first:position], flagged >= _LAST):
                packets.append(packet)
        return packets

    def _add(self, sequence: int, start: int, piece: bytes, is_last: bool) -> Packet | None:
        # Counted on past the wrap, so that an old number is never taken for a new one.
        newest = sequence if self._newest is None else self._newest
        number = newest + (sequence - newest + 0x8000) % 0x10000 - 0x8000
        if number in self._done:
            return None
        if is_last and not start:
            return self._deliver(number, newest, Packet(sequence, piece))
        incoming = self._partial.setdefault(number, _Incoming())
        incoming.pieces[start] = max(piece, incoming.pieces.get(start, b""), key=len)
        incoming.length = start + len(piece) if is_last else incoming.length
        if (payload := incoming.whole()) is None:
            if len(self._partial) > _MOST_PARTIAL_PACKETS:
                self._partial.popitem(last=False)
                self.rejected += 1
            return None
        return self._deliver(number, newest, Packet(sequence, payload))

    def _deliver(self, number: int, newest: int, packet: Packet) -> Packet:
        self._partial.pop(number, None)
        self._done[number] = None
        if len(self._done) > _REMEMBERED_PACKETS:
            self._done.popitem(last=False)
        self.missed = max(self.missed + max(number - newest, 0) - (self._newest is not None), 0)
        self._newest, self.delivered = max(newest, number), self.delivered + 1
        return packet
