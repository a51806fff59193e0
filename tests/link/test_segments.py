"""The blocks of version 2, against docs/formats.md."""

import struct
import zlib

import pytest

from gr_slpisac.link.mac.segments import Reassembler, SegmentQueue


def block_of(*segments, session=7, size=0):
    """For user 1, from (sequence number, offset, bytes, whether it is the last)."""
    body = struct.pack("<H", session)
    for sequence, offset, data, is_last in segments:
        body += struct.pack("<HHH", sequence, offset, len(data) + (0x8000 if is_last else 0)) + data
    body = body.ljust(size - 4, b"\xff")
    return body + struct.pack("<I", zlib.crc32(b"\1\0" + body))


def whole(sequence, **more):
    return block_of((sequence, 0, b"x", True), **more)


def test_a_block_has_its_documented_layout():
    queue = SegmentQueue(1, session=7)
    queue.queued = 0xFFFF
    queue.offer(b"abc")
    queue.offer(b"defgh")
    assert queue.waiting_bytes == 6 + 3 + 6 + 5
    assert queue.next_block(23)[0] == block_of((0xFFFF, 0, b"abc", True), (0, 0, b"de", False))
    assert (queue.sent, queue.waiting_bytes) == (1, 6 + 3)
    assert queue.next_block(23)[0] == block_of((0, 2, b"fgh", True), size=23)
    assert (queue.sent, queue.waiting_bytes) == (2, 0)


def test_a_retransmission_goes_first_and_counts_neither_as_sent_nor_against_the_bound():
    queue = SegmentQueue(1, session=7, queue_packets=1)
    assert [queue.offer(b"x"), queue.offer(b"y")] == [True, False]
    queue.retransmit(queue.next_block(13)[1])
    assert queue.offer(b"z")
    assert queue.next_block(13)[0] == whole(0)
    assert (queue.queued, queue.sent, queue.dropped, queue.resent_bytes) == (2, 1, 1, 1)


def test_the_longest_packet_crosses_the_largest_block():
    queue, reassembler = SegmentQueue(1, session=7), Reassembler(1)
    payload = bytes(range(256)) * 255 + bytes(254)
    assert [queue.offer(payload + b"x"), queue.offer(payload)] == [False, True]
    packets = [packet for _ in range(2) for packet in reassembler.push(queue.next_block(0xFFFF)[0])]
    assert [packet.payload for packet in packets] == [payload]


def test_packet_numbers_unwrap_at_65536():
    # Every 4,096th packet arrives, so each 16-bit number comes three times, and each time it is a new packet.
    reassembler = Reassembler(1)
    for number in range(0, 3 * 65_536, 4096):
        assert len(reassembler.push(whole(number % 65_536))) == 1
    assert (reassembler.delivered, reassembler.missed) == (48, 47 * 4095)


def test_a_late_packet_from_before_the_wrap_fills_its_gap_once():
    reassembler = Reassembler(1)
    history = []
    for sequence in (65_534, 1, 65_535, 65_535, 0, 65_533):
        history.append((len(reassembler.push(whole(sequence))), reassembler.missed))
    assert history == [(1, 0), (1, 2), (1, 1), (0, 1), (1, 0), (1, 0)]


def test_a_new_session_uses_the_same_numbers_for_new_packets():
    reassembler = Reassembler(1)
    assert [len(reassembler.push(whole(3, session=session))) for session in (9, 9, 8, 8, 9)] == [1, 0, 1, 0, 1]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 0, 2), (1, 0, 3, 2)])
def test_a_packet_is_put_together_from_pieces_that_overlap(order):
    pieces = [(5, 0, b"abcd", False), (5, 0, b"ab", False), (5, 3, b"de", False), (5, 5, b"fg", True)]
    reassembler = Reassembler(1)
    delivered = [[packet.payload for packet in reassembler.push(block_of(pieces[each]))] for each in order]
    assert delivered == [[], [], [], [b"abcdefg"]]


def test_enough_bytes_with_a_hole_among_them_are_no_packet():
    pieces = [(5, 0, b"abc", False), (5, 1, b"bc", False), (5, 4, b"e", True)]
    assert Reassembler(1).push(block_of(*pieces)) == []


def test_the_oldest_of_too_many_partial_packets_is_given_up():
    reassembler = Reassembler(1)
    reassembler.push(block_of(*[(sequence, 0, b"a", False) for sequence in range(257)]))
    assert reassembler.rejected == 1
    packets = reassembler.push(block_of((1, 1, b"b", True), (0, 1, b"b", True)))
    assert [packet.sequence for packet in packets] == [1]
