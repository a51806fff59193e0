"""Packets in the blocks of version 2: cut into segments, any of which can be retransmitted.

docs/formats.md has the layout.
"""

import math
import struct
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from gr_slpisac.link.mac.packets import (
    CRC_BYTES,
    MAX_PAYLOAD_BYTES,
    PADDING,
    PADDING_BYTE,
    SEQUENCE_NUMBERS,
    Packet,
    PacketQueue,
    make_test_payload,
    unwrapped,
    with_crc,
    without_crc,
)

_SESSION = struct.Struct("<H")
# The packet's sequence number, the segment's offset in the packet, and its length with `_LAST_FLAG`.
_SEGMENT_HEADER = struct.Struct("<HHH")
_LAST_FLAG = 0x8000
# With the flag, one byte more would read as padding.
_LONGEST_SEGMENT_BYTES = PADDING - _LAST_FLAG - 1
BLOCK_OVERHEAD_BYTES = _SESSION.size + CRC_BYTES
SMALLEST_BLOCK_BYTES = BLOCK_OVERHEAD_BYTES + _SEGMENT_HEADER.size + 1

# A repeat is known as one for so many packets. It is well within the half of the numbers that can be unwrapped.
_REMEMBERED_PACKETS = SEQUENCE_NUMBERS // 4
# Without ARQ, a packet that lost a segment is never completed. This bounds what such packets hold, at 16 MB.
_MOST_PARTIAL_PACKETS = 256


@dataclass(eq=False, slots=True)
class _OutgoingPacket:
    sequence: int
    payload: bytes
    unacknowledged_segments: int = 1
    was_sent: bool = False


@dataclass(slots=True)
class Segment:
    """The bytes of a packet from `start` up to `end`."""

    packet: _OutgoingPacket
    start: int
    end: int


def payload_bytes(segments: list[Segment]) -> int:
    """What these carry, without their headers."""
    return sum(segment.end - segment.start for segment in segments)


class SegmentQueue(PacketQueue):
    """One user's bounded queue in link version 2. `acknowledged` counts the packets that arrived whole.

    Args:
        user: The user's index, from 0.
        session: A 16-bit number in every block. A new one tells the user that the base station has started again.
        queue_packets: The most packets that may wait. Retransmissions do not count.
    """

    def __init__(self, user: int, session: int, queue_packets: int = 256) -> None:
        super().__init__(user, queue_packets)
        self.session = session
        self.acknowledged = 0
        self.resent_bytes = 0
        self._new: deque[Segment] = deque()
        self._retransmissions: deque[Segment] = deque()
        self._waiting_bytes = 0

    @property
    def waiting_bytes(self) -> int:
        return self._waiting_bytes

    def _count_waiting(self) -> int:
        return len(self._new)

    def _append(self, sequence: int, payload: bytes) -> None:
        self._new.append(Segment(_OutgoingPacket(sequence, payload), 0, len(payload)))
        self._waiting_bytes += _SEGMENT_HEADER.size + len(payload)

    def fill_with_test_packets(self, payload_bytes: int, enough_bytes: int) -> None:
        if not 0 < payload_bytes <= MAX_PAYLOAD_BYTES:
            return
        # A long frame takes dozens, so they are counted once, and not offered one by one.
        lacking = math.ceil((enough_bytes - self._waiting_bytes) / (_SEGMENT_HEADER.size + payload_bytes))
        numbers = range(self.queued, self.queued + min(lacking, self._capacity - len(self._new)))
        for number in numbers:
            self._append(number % SEQUENCE_NUMBERS, make_test_payload(self._user, number, payload_bytes))
        self.queued += len(numbers)

    def next_block(self, block_bytes: int) -> tuple[bytes, list[Segment]]:
        """A block of this size, and the segments in it."""
        body_bytes = block_bytes - CRC_BYTES
        pieces = [_SESSION.pack(self.session)]
        segments = []
        header_bytes = _SEGMENT_HEADER.size
        # For the next segment's payload.
        room = body_bytes - _SESSION.size - header_bytes
        while room > 0 and (queue := self._retransmissions or self._new):
            segment = queue.popleft()
            packet = segment.packet
            length = segment.end - segment.start
            if length > room or length > _LONGEST_SEGMENT_BYTES:
                length = min(room, _LONGEST_SEGMENT_BYTES)
                queue.appendleft(self._cut_off(segment, length))
            is_last = segment.end == len(packet.payload)
            if is_last and not packet.was_sent:
                packet.was_sent = True
                self.sent += 1
            pieces.append(_SEGMENT_HEADER.pack(packet.sequence, segment.start, length + is_last * _LAST_FLAG))
            pieces.append(packet.payload[segment.start : segment.end])
            segments.append(segment)
            room -= header_bytes + length
            self._waiting_bytes -= header_bytes + length
        return with_crc(self._user, b"".join(pieces).ljust(body_bytes, PADDING_BYTE)), segments

    def _cut_off(self, segment: Segment, length: int) -> Segment:
        """Shorten a segment to so many bytes, and return its rest."""
        rest = Segment(segment.packet, segment.start + length, segment.end)
        segment.end = rest.start
        segment.packet.unacknowledged_segments += 1
        # The rest needs a header of its own.
        self._waiting_bytes += _SEGMENT_HEADER.size
        return rest

    def confirm(self, segments: list[Segment]) -> None:
        """These have arrived."""
        for segment in segments:
            segment.packet.unacknowledged_segments -= 1
            if segment.packet.unacknowledged_segments == 0:
                self.acknowledged += 1

    def retransmit(self, segments: list[Segment]) -> None:
        """These go again, before any new packet."""
        self._retransmissions += segments
        size = payload_bytes(segments)
        self.resent_bytes += size
        self._waiting_bytes += size + _SEGMENT_HEADER.size * len(segments)

    # Its released name.
    send_again = retransmit


@dataclass
class _PartialPacket:
    """`pieces` are by offset. They may overlap, since a retransmission may be cut differently."""

    pieces: dict[int, bytes] = field(default_factory=dict)
    length: int | None = None

    def add(self, start: int, piece: bytes, is_last: bool) -> None:
        if len(piece) >= len(self.pieces.get(start, b"")):
            self.pieces[start] = piece
        if is_last:
            self.length = start + len(piece)

    def payload(self) -> bytes | None:
        """None while any byte is missing."""
        if self.length is None or sum(map(len, self.pieces.values())) < self.length:
            return None
        payload = bytearray()
        for start, piece in sorted(self.pieces.items()):
            overlap = len(payload) - start
            if overlap < 0:
                return None
            payload += piece[overlap:]
        return bytes(payload) if len(payload) == self.length else None


class Reassembler:
    """Gives each packet once, as soon as it is whole; one that was retransmitted comes after later ones.

    `rejected` counts packets that were given up in part, and `missed` those before the newest that have not come.

    Args:
        user: The user's index, from 0.
    """

    def __init__(self, user: int) -> None:
        self._user = user
        self._session = b""
        # These three go by unwrapped sequence numbers.
        self._partial: OrderedDict[int, _PartialPacket] = OrderedDict()
        self._delivered_numbers: OrderedDict[int, None] = OrderedDict()
        self._newest: int | None = None
        self.delivered = 0
        self.rejected = 0
        self.missed = 0

    def push(self, block: bytes) -> list[Packet] | None:
        """The packets that this block completes; None if its CRC fails."""
        body = without_crc(self._user, block)
        if body is None or len(body) < _SESSION.size:
            return None
        self._follow_session(body[: _SESSION.size])
        packets = []
        position = _SESSION.size
        while position + _SEGMENT_HEADER.size <= len(body):
            sequence, start, length_and_flag = _SEGMENT_HEADER.unpack_from(body, position)
            if length_and_flag == PADDING:
                break
            first = position + _SEGMENT_HEADER.size
            position = first + length_and_flag % _LAST_FLAG
            packet = self._add_segment(sequence, start, body[first:position], is_last=length_and_flag >= _LAST_FLAG)
            if packet:
                packets.append(packet)
        return packets

    def _follow_session(self, session: bytes) -> None:
        """A base station that has started again uses the same numbers for new packets."""
        if session != self._session:
            self._session = session
            self._newest = None
            self._partial.clear()
            self._delivered_numbers.clear()

    def _add_segment(self, sequence: int, start: int, piece: bytes, is_last: bool) -> Packet | None:
        number = unwrapped(sequence, self._newest)
        if number in self._delivered_numbers:
            return None
        is_whole = is_last and start == 0
        payload = piece if is_whole else self._assemble(number, start, piece, is_last)
        if payload is None:
            return None
        self._count_delivered(number)
        return Packet(sequence, payload, self._session)

    def _assemble(self, number: int, start: int, piece: bytes, is_last: bool) -> bytes | None:
        partial = self._partial.setdefault(number, _PartialPacket())
        partial.add(start, piece, is_last)
        payload = partial.payload()
        if payload is None and len(self._partial) > _MOST_PARTIAL_PACKETS:
            self._partial.popitem(last=False)
            self.rejected += 1
        return payload

    def _count_delivered(self, number: int) -> None:
        self.delivered += 1
        self._partial.pop(number, None)
        self._delivered_numbers[number] = None
        if len(self._delivered_numbers) > _REMEMBERED_PACKETS:
            self._delivered_numbers.popitem(last=False)
        if self._newest is None:
            self._newest = number
        elif number > self._newest:
            self.missed += number - self._newest - 1
            self._newest = number
        else:
            # It fills a gap, unless it is from before the first that this user heard.
            self.missed = max(self.missed - 1, 0)
