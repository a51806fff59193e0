import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gr_slpisac.link import Deframer, Framer, Modem
from gr_slpisac.link.mac.packets import is_test_payload, make_test_payload
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, psk_points
from support import TIMEOUT_S

PAYLOADS = st.lists(st.binary(max_size=90) | st.just(b"\xff" * 30), max_size=12)


def blocks_of(payloads, block_bytes, user=0):
    framer, blocks = Framer(user, block_bytes), []
    assert all(map(framer.offer, payloads))
    while framer.waiting_bytes:
        blocks.append(framer.next_block())
    assert framer.sent == len(payloads) and all(len(block) == block_bytes for block in blocks)
    return [*blocks, framer.next_block()]


@given(PAYLOADS, st.integers(12, 100))
def test_packets_of_any_length_arrive_in_order(payloads, block_bytes):
    deframer = Deframer(0)
    packets = [packet for block in blocks_of(payloads, block_bytes) for packet in deframer.push(block)]
    assert [(packet.sequence, packet.payload) for packet in packets] == list(enumerate(payloads))
    assert deframer.rejected == deframer.missed == 0


@given(PAYLOADS, st.integers(12, 100), st.data())
def test_damage_loses_packets_but_never_alters_one(payloads, block_bytes, data):
    blocks = [bytearray(block) for block in blocks_of(payloads, block_bytes)]
    victim = data.draw(st.integers(0, len(blocks) - 1))
    blocks[victim][data.draw(st.integers(0, block_bytes - 1))] ^= data.draw(st.integers(1, 255))
    blocks[victim] = data.draw(st.sampled_from([blocks[victim], b""]) | st.binary(max_size=100))
    deframer, follower = Deframer(0), Framer(0, block_bytes)
    assert all(
        packet.payload == payloads[packet.sequence] for block in blocks for packet in deframer.push(bytes(block))
    )
    follower.offer(b"")
    assert [packet.payload for packet in deframer.push(follower.next_block())] == [b""]


def test_a_lost_block_costs_only_its_packets():
    deframer, blocks = Deframer(0), blocks_of([bytes([n]) * 22 for n in range(10)], 54)
    packets = [packet for block in blocks[:2] + blocks[3:] for packet in deframer.push(block)]
    assert [packet.sequence for packet in packets] == [0, 1, 2, 5, 6, 7, 8, 9] and deframer.missed == 2


def test_nobody_accepts_anothers_packets():
    assert Deframer(1).push(blocks_of([b"hello"], 40, user=0)[0]) == []
    assert is_test_payload(2, make_test_payload(2, 7, 50)) and not is_test_payload(1, make_test_payload(2, 7, 50))


def test_the_queue_is_bounded_and_counts_drops():
    framer = Framer(0, 40, queue_packets=3)
    assert [framer.offer(payload) for payload in (bytes(70_000), b"a", b"b", b"c", b"d")] == [
        False,
        True,
        True,
        True,
        False,
    ]
    assert framer.dropped == 2


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_the_modem_scrambles_and_a_neighbouring_point_costs_one_bit(order):
    modem = Modem(FrameConfig(psk_order=order), 1)
    block = bytes(modem.block_bytes)
    symbols = modem.modulate(block)
    assert modem.block_bytes == 64 * (order.bit_length() - 1) and modem.demodulate(symbols) == block
    assert np.isclose(symbols.reshape(-1, 1), psk_points(order)).sum(axis=0).min() > 0.4 * 512 / order
    assert np.unpackbits(np.frombuffer(modem.demodulate(symbols * np.exp(2j * np.pi / order)), np.uint8)).sum() == 512


def test_error_correction_mends_what_noise_breaks():
    from gr_slpisac.blocks.transmit.fec import ConvolutionalCode

    rng, survivors = np.random.default_rng(0), []
    for modem in (Modem(FrameConfig(), 0), Modem(FrameConfig(), 0, ConvolutionalCode)):
        blocks = [rng.bytes(modem.block_bytes) for _ in range(20)]
        survivors.append(
            sum(
                modem.demodulate(modem.modulate(block) + complex_noise(rng, (16, 32), 0.25)) == block
                for block in blocks
            )
        )
    assert survivors == [0, 20]


@pytest.mark.parametrize("coded_bits", [30, 1024])
def test_the_encoder_gives_the_bits_of_gr_fecs(coded_bits):
    from gnuradio import blocks, fec, gr

    from gr_slpisac.blocks import run_flowgraph
    from gr_slpisac.blocks.transmit.fec import ConvolutionalCode

    code = ConvolutionalCode(coded_bits)
    bits = np.random.default_rng(0).integers(0, 2, (5, code.data_bits), np.uint8)
    encoder = fec.cc_encoder_make(code.data_bits, 7, 2, [109, 79], 0, fec.CC_TERMINATED, False)
    flowgraph, sink = gr.top_block(), blocks.vector_sink_b()
    flowgraph.connect(blocks.vector_source_b(bits.ravel().tolist()), fec.encoder(encoder, 1, 1), sink)
    run_flowgraph(flowgraph, TIMEOUT_S)
    expected = np.reshape(sink.data(), (len(bits), -1))
    np.testing.assert_array_equal(code.encode_columns(bits.T).T, expected)
    np.testing.assert_array_equal(code.encode(bits[3]), expected[3])


def test_a_code_of_ones_own_may_take_one_block_at_a_time():
    class Repetition:
        def __init__(self, coded_bits):
            self.data_bits = coded_bits // 3

        def encode(self, bits):
            assert bits.shape == (self.data_bits,)
            return bits.repeat(3)

        def decode(self, soft_bits):
            return soft_bits[: 3 * self.data_bits].reshape(-1, 3).sum(axis=1) > 0

    rng, modem = np.random.default_rng(0), Modem(FrameConfig(), 1, Repetition)
    blocks = [rng.bytes(modem.block_bytes) for _ in range(3)]
    assert [modem.demodulate(symbols) for symbols in modem.modulate_all(blocks)] == blocks


def test_the_sequence_number_wraps_without_a_gap():
    framer, deframer = Framer(0, 100), Deframer(0)
    framer.queued = 0xFFFE
    assert all(framer.offer(b"x") for _ in range(4))
    assert [packet.sequence for packet in deframer.push(framer.next_block())] == [0xFFFE, 0xFFFF, 0, 1]
    assert deframer.missed == 0
    framer.queued = 0xFFFD
    deframer = Deframer(0)
    for skipped in (0, 4):
        framer.queued += skipped
        framer.offer(b"y")
        deframer.push(framer.next_block())
    assert deframer.missed == 4


def test_a_base_station_that_starts_again_has_missed_nothing():
    deframer = Deframer(0)
    for _ in range(2):
        framer = Framer(0, 200)
        for payload in (b"a", b"b", b"c"):
            framer.offer(payload)
        deframer.push(framer.next_block())
    assert (deframer.delivered, deframer.missed) == (6, 0)
