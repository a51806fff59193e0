"""Packets of any length in the blocks of version 1.

A block starts with the number of bytes that continue the previous block's packet, so a lost block costs
only the packets in it. docs/formats.md has the layout.
"""

import struct
from collections import deque
from dataclasses import dataclass, field

from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.packets import (
    CRC_BYTES,
    MAX_BLOCK_BYTES,
    PADDING,
    PADDING_BYTE,
    SEQUENCE_NUMBERS,
    Packet,
    PacketQueue,
    checksum,
    with_crc,
    without_crc,
)

# The bytes that continue a packet, and the low half of that number's CRC.
_BLOCK_HEADER = struct.Struct("<HH")
# The payload's length, and the sequence number.
_PACKET_HEADER = struct.Struct("<HH")
# Room for an empty packet.
MIN_BLOCK_BYTES = _BLOCK_HEADER.size + _PACKET_HEADER.size + CRC_BYTES


def check_block_size(block_bytes: int) -> None:
    """Refuse a block that cannot carry packets."""
    if not MIN_BLOCK_BYTES <= block_bytes <= MAX_BLOCK_BYTES:
        raise InputError(f"a frame must carry at least {MIN_BLOCK_BYTES} bytes for each user, not {block_bytes}")


def _block_header(user: int, continued_bytes: int) -> bytes:
    crc = checksum(user, struct.pack("<H", continued_bytes))
    return _BLOCK_HEADER.pack(continued_bytes, crc & 0xFFFF)


def _framed_size(framed: bytes) -> int:
    """The size of a whole packet with its header and CRC, from its first bytes."""
    payload_bytes, _ = _PACKET_HEADER.unpack_from(framed)
    return _PACKET_HEADER.size + payload_bytes + CRC_BYTES


@dataclass
class _Undo:
    """A framer's state before its newest block, and the packets that this block began."""

    unsent: bytes = b""
    sent: int = 0
    begun: list[bytes] = field(default_factory=list)


class Framer(PacketQueue):
    """One user's bounded queue in link version 1. `sent` counts packets whose last byte has gone into a block.

    Args:
        user: The user's index, from 0.
        block_bytes: The size of the block that one frame carries.
        queue_packets: The most packets that may wait.
    """

    def __init__(self, user: int, block_bytes: int, queue_packets: int = 256) -> None:
        super().__init__(user, queue_packets)
        self.resize(block_bytes)
        self._queue: deque[bytes] = deque()
        # The rest of the packet that the newest block began.
        self._unsent = b""
        self._undo = _Undo()

    def resize(self, block_bytes: int) -> None:
        """Make blocks of another size from now on. What waits is kept.

        Args:
            block_bytes: The new size.
        """
        check_block_size(block_bytes)
        self._room = block_bytes - _BLOCK_HEADER.size

    @property
    def waiting_bytes(self) -> int:
        return len(self._unsent) + sum(map(len, self._queue))

    def _count_waiting(self) -> int:
        return len(self._queue)

    def _append(self, sequence: int, payload: bytes) -> None:
        header = _PACKET_HEADER.pack(len(payload), sequence)
        self._queue.append(with_crc(self._user, header + payload))

    def next_block(self) -> bytes:
        """The next block, padded if too little waits."""
        self._undo = _Undo(self._unsent, self.sent)
        content = self._take(self._room)
        header = _block_header(self._user, len(content))
        # A packet's header is never split between blocks.
        while self._queue and self._room - len(content) >= _PACKET_HEADER.size:
            self._unsent = self._queue.popleft()
            self._undo.begun.append(self._unsent)
            content += self._take(self._room - len(content))
        return header + content.ljust(self._room, PADDING_BYTE)

    def take_back(self) -> None:
        """Undo the last `next_block`, for a block that never went out."""
        self._unsent = self._undo.unsent
        self.sent = self._undo.sent
        self._queue.extendleft(reversed(self._undo.begun))
        self._undo.begun.clear()

    def _take(self, most_bytes: int) -> bytes:
        taken = self._unsent[:most_bytes]
        self._unsent = self._unsent[most_bytes:]
        if taken and not self._unsent:
            self.sent += 1
        return taken


class Deframer:
    """Gives only packets whose CRC holds. `rejected` counts the others, and `missed` gaps in the sequence.

    Args:
        user: The user's index, from 0.
    """

    def __init__(self, user: int) -> None:
        self._user = user
        # The start of the packet that the last block left unfinished.
        self._partial = b""
        self._next_sequence: int | None = None
        self.delivered = 0
        self.rejected = 0
        self.missed = 0

    def has_valid_header(self, block: bytes) -> bool:
        """Whether a block begins as one for this user does.

        Args:
            block: Any bytes.
        """
        continued_bytes = int.from_bytes(block[:2], "little")
        fits = continued_bytes <= len(block) - _BLOCK_HEADER.size
        return fits and block.startswith(_block_header(self._user, continued_bytes))

    def push(self, block: bytes) -> list[Packet]:
        """Take the next block, and return the packets that it completes.

        Args:
            block: Any bytes; those of a frame that was not meant for this user give nothing.
        """
        if not self.has_valid_header(block):
            self._partial = b""
            return []
        checked = [self._check(framed) for framed in self._split(block)]
        return [packet for packet in checked if packet]

    def _split(self, block: bytes) -> list[bytes]:
        """The packets that end in this block, with their headers and CRCs. An unfinished one is kept."""
        continued_bytes, _ = _BLOCK_HEADER.unpack_from(block)
        content = block[_BLOCK_HEADER.size :]
        pieces = []
        if self._partial:
            pieces.append(self._partial + content[:continued_bytes])
        self._partial = b""

        position = continued_bytes
        while position + _PACKET_HEADER.size <= len(content):
            header = content[position : position + _PACKET_HEADER.size]
            payload_bytes, _ = _PACKET_HEADER.unpack(header)
            if payload_bytes == PADDING:
                break
            end = position + _framed_size(header)
            pieces.append(content[position:end])
            position = end

        is_block_full = position >= len(content)
        if pieces and is_block_full and len(pieces[-1]) < _framed_size(pieces[-1]):
            self._partial = pieces.pop()
        return pieces

    def _check(self, framed: bytes) -> Packet | None:
        body = without_crc(self._user, framed)
        if body is None or len(framed) != _framed_size(framed):
            self.rejected += 1
            return None
        _, sequence = _PACKET_HEADER.unpack_from(body)
        if self._next_sequence is not None:
            gap = (sequence - self._next_sequence) % SEQUENCE_NUMBERS
            # A step back is a base station that started again.
            if gap < SEQUENCE_NUMBERS // 2:
                self.missed += gap
        self._next_sequence = sequence + 1
        self.delivered += 1
        return Packet(sequence, body[_PACKET_HEADER.size :])
