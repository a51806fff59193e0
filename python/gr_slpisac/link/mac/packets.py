"""Packets of any length in the fixed block of bytes that each frame carries for a user.

A block starts with the number of bytes that continue the previous block's packet, so a lost block costs
only the packets in it. docs/formats.md has the layout.
"""

import hashlib
import struct
import zlib
from collections import deque
from dataclasses import dataclass

from gr_slpisac.errors import InputError

MAX_PAYLOAD_BYTES = 0xFFFE
MIN_BLOCK_BYTES, MAX_BLOCK_BYTES = 12, 0xFFFF
_PAIR, _CRC = struct.Struct("<HH"), struct.Struct("<I")
_FILLER = 0xFFFF


@dataclass(frozen=True)
class Packet:
    """A packet as delivered to a user.

    Attributes:
        sequence: Its number among that user's packets, which wraps around.
        payload: Its bytes.
    """

    sequence: int
    payload: bytes


def checksum(user: int, data: bytes) -> int:
    """The CRC-32 of a user's number and its data, so that nobody accepts another's."""
    return zlib.crc32(data, zlib.crc32(struct.pack("<H", user)))


def _block_header(user: int, continued: int) -> bytes:
    return _PAIR.pack(continued, checksum(user, struct.pack("<H", continued)) & 0xFFFF)


def _room(block_bytes: int) -> int:
    if not MIN_BLOCK_BYTES <= block_bytes <= MAX_BLOCK_BYTES:
        raise InputError(f"a frame must carry at least {MIN_BLOCK_BYTES} bytes for each user, not {block_bytes}")
    return block_bytes - _PAIR.size


class Framer:
    """One user's bounded queue. `sent` counts packets whose last byte has gone into a block.

    Args:
        user: The user's index, from 0.
        block_bytes: The size of the block that one frame carries.
        queue_packets: The most packets that may wait.
    """

    def __init__(self, user: int, block_bytes: int, queue_packets: int = 256) -> None:
        self._user, self._room, self._capacity = user, _room(block_bytes), queue_packets
        self._queue: deque[bytes] = deque()
        self._unsent = b""
        self.queued = self.sent = self.dropped = 0
        self._before: tuple[bytes, int, list[bytes]] = (b"", 0, [])

    def resize(self, block_bytes: int) -> None:
        """Make blocks of another size from now on. What waits is kept.

        Args:
            block_bytes: The new size.
        """
        self._room = _room(block_bytes)

    @property
    def waiting_bytes(self) -> int:
        return len(self._unsent) + sum(map(len, self._queue))

    @property
    def is_full(self) -> bool:
        return len(self._queue) >= self._capacity

    def offer(self, payload: bytes) -> bool:
        """Queue a packet, or count it as dropped if the queue is full or it is too long.

        Args:
            payload: The packet's bytes, at most `MAX_PAYLOAD_BYTES`.

        Returns:
            Whether it was queued.
        """
        if self.is_full or len(payload) > MAX_PAYLOAD_BYTES:
            self.dropped += 1
            return False
        body = _PAIR.pack(len(payload), self.queued & 0xFFFF) + payload
        self._queue.append(body + _CRC.pack(checksum(self._user, body)))
        self.queued += 1
        return True

    def next_block(self) -> bytes:
        self._before = (self._unsent, self.sent, [])
        block = self._take(self._room)
        header = _block_header(self._user, len(block))
        while self._queue and self._room - len(block) >= _PAIR.size:
            self._unsent = self._queue.popleft()
            self._before[2].append(self._unsent)
            block += self._take(self._room - len(block))
        return header + block.ljust(self._room, b"\xff")

    def take_back(self) -> None:
        """Undo the last `next_block`, for a block that never went out."""
        self._unsent, self.sent, begun = self._before
        self._queue.extendleft(reversed(begun))
        begun.clear()

    def _take(self, count: int) -> bytes:
        taken, self._unsent = self._unsent[:count], self._unsent[count:]
        self.sent += bool(taken) and not self._unsent
        return taken


class Deframer:
    """Gives only packets whose CRC holds. `rejected` counts the others, and `missed` gaps in the sequence.

    Args:
        user: The user's index, from 0.
    """

    def __init__(self, user: int) -> None:
        self._user = user
        self._partial = b""
        self._expected: int | None = None
        self.delivered = self.rejected = self.missed = 0

    def push(self, block: bytes) -> list[Packet]:
        """Take the next block, and return the packets that it completes.

        Args:
            block: Any bytes; those of a frame that was not meant for this user give nothing.
        """
        continued = int.from_bytes(block[:2], "little")
        content, partial, self._partial = block[_PAIR.size :], self._partial, b""
        if block[: _PAIR.size] != _block_header(self._user, continued) or continued > len(content):
            return []
        pieces = [partial + content[:continued]] if partial else []
        position = continued
        while position + _PAIR.size <= len(content) and _PAIR.unpack_from(content, position)[0] != _FILLER:
            size = _size(content[position : position + _PAIR.size])
            pieces.append(content[position : position + size])
            position += size
        if pieces and position >= len(content) and len(pieces[-1]) < _size(pieces[-1]):
            self._partial = pieces.pop()
        return [packet for packet in map(self._check, pieces) if packet]

    def _check(self, piece: bytes) -> Packet | None:
        body = piece[: -_CRC.size]
        if len(piece) != _size(piece) or piece[-_CRC.size :] != _CRC.pack(checksum(self._user, body)):
            self.rejected += 1
            return None
        sequence = _PAIR.unpack_from(body)[1]
        gap = 0 if self._expected is None else (sequence - self._expected) & 0xFFFF
        # A step back is a base station that started again.
        self.missed += gap if gap < 0x8000 else 0
        self._expected, self.delivered = sequence + 1, self.delivered + 1
        return Packet(sequence, body[_PAIR.size :])


def _size(packet: bytes) -> int:
    return _PAIR.size + _PAIR.unpack_from(packet)[0] + _CRC.size


def make_test_payload(user: int, number: int, length: int) -> bytes:
    """Bytes that a receiver can check without being told what was sent."""
    head = struct.pack("<I", number & 0xFFFFFFFF)
    return head + hashlib.shake_128(struct.pack("<HI", user, length) + head).digest(length - len(head))


def is_test_payload(user: int, payload: bytes) -> bool:
    return len(payload) >= 8 and payload == make_test_payload(user, int.from_bytes(payload[:4], "little"), len(payload))
