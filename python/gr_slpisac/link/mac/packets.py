"""What both link versions share about packets: their record, their CRC, a bounded queue, and test packets."""

import hashlib
import struct
import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

# Lengths are 16-bit fields, in which all ones marks the padding at a block's end.
PADDING = 0xFFFF
PADDING_BYTE = b"\xff"
MAX_PAYLOAD_BYTES = PADDING - 1
MAX_BLOCK_BYTES = 0xFFFF
# Sequence numbers are 16-bit fields too.
SEQUENCE_NUMBERS = 1 << 16

_CRC = struct.Struct("<I")
CRC_BYTES = _CRC.size

_TEST_NUMBER = struct.Struct("<I")
# The user, the packet's length, and its number.
_TEST_SEED = struct.Struct("<HII")
# Its number, and four bytes that follow from it.
SMALLEST_TEST_PAYLOAD_BYTES = _TEST_NUMBER.size + 4


@dataclass(frozen=True)
class Packet:
    """A packet as delivered to a user.

    Attributes:
        sequence: Its number among that user's packets, which wraps around.
        payload: Its bytes.
        session: In link version 2, it changes when the base station starts again, and with it the numbers.
    """

    sequence: int
    payload: bytes
    session: bytes = field(default=b"", compare=False)


def unwrapped(sequence: int, near: int | None) -> int:
    """The number that ends in these 16 bits and is nearest to a recent one, if there is any."""
    if near is None:
        return sequence
    half = SEQUENCE_NUMBERS // 2
    return near + (sequence - near + half) % SEQUENCE_NUMBERS - half


def checksum(user: int, data: bytes) -> int:
    """The CRC-32 of a user's number and its data, so that nobody accepts another's."""
    return zlib.crc32(data, zlib.crc32(struct.pack("<H", user)))


def with_crc(user: int, body: bytes) -> bytes:
    """`body`, followed by its `checksum`."""
    return body + _CRC.pack(checksum(user, body))


def without_crc(user: int, data: bytes) -> bytes | None:
    """The body that `with_crc` was given; None if the CRC fails."""
    body = data[:-CRC_BYTES]
    return body if _CRC.pack(checksum(user, body)) == data[-CRC_BYTES:] else None


class PacketQueue(ABC):
    """One user's bounded queue. Each link version derives from it, and cuts its own kind of blocks.

    `queued` counts the packets that were accepted, `dropped` those that were not, and `sent` those whose last byte
    has gone into a block.

    Args:
        user: The user's index, from 0.
        queue_packets: The most packets that may wait.
    """

    def __init__(self, user: int, queue_packets: int) -> None:
        self._user = user
        self._capacity = queue_packets
        self.queued = 0
        self.sent = 0
        self.dropped = 0

    @property
    @abstractmethod
    def waiting_bytes(self) -> int:
        """The room in blocks that the waiting packets need, with their headers."""

    @abstractmethod
    def _count_waiting(self) -> int:
        """The packets that count against the capacity."""

    @abstractmethod
    def _append(self, sequence: int, payload: bytes) -> None:
        """Store a packet that was accepted."""

    @property
    def is_full(self) -> bool:
        return self._count_waiting() >= self._capacity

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
        self._append(self.queued % SEQUENCE_NUMBERS, payload)
        self.queued += 1
        return True

    def fill_with_test_packets(self, payload_bytes: int, enough_bytes: int) -> None:
        """Queue test packets until enough bytes wait, or the queue is full.

        Args:
            payload_bytes: The size of each; 0 queues none.
            enough_bytes: What `waiting_bytes` should reach.
        """
        while payload_bytes and self.waiting_bytes < enough_bytes and not self.is_full:
            self.offer(make_test_payload(self._user, self.queued, payload_bytes))


def make_test_payload(user: int, number: int, length: int) -> bytes:
    """Bytes that a receiver can check without being told what was sent: a number, and a hash of it."""
    seed = _TEST_SEED.pack(user, length, number % 2**32)
    return seed[-_TEST_NUMBER.size :] + hashlib.shake_128(seed).digest(length - _TEST_NUMBER.size)


def is_test_payload(user: int, payload: bytes) -> bool:
    """Whether these bytes are one of that user's test packets, undamaged."""
    if len(payload) < SMALLEST_TEST_PAYLOAD_BYTES:
        return False
    (number,) = _TEST_NUMBER.unpack_from(payload)
    return payload == make_test_payload(user, number, len(payload))
