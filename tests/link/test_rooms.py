"""The link of version 2, through channels that are made here and not by the product's simulator."""

import collections
import dataclasses
import math
from fractions import Fraction

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.link import AutomaticTarget, LinkSettings, Receiver, Terminal
from gr_slpisac.link.csi.prediction import ChannelPredictor
from gr_slpisac.link.error_count import SymbolErrorCounter
from gr_slpisac.link.mac.plan_size import PlanSize
from gr_slpisac.link.mac.segments import Reassembler, SegmentQueue
from gr_slpisac.link.phy.header import header_points, read_header
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.link.phy.preamble import PreambleDetector
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(4, 2, 64, 8, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
LINK = LinkSettings(fec=True, adapt_rate=True, retransmit=True, test_packet_bytes=60)
NOISE = 1e-3
# It keeps DC off the active subcarriers, where taking it out costs more than 256-QAM can bear.
SMALL_CFO_CARRIERS = 0.2
MODULUS = SolverOptions(objective="error-rate", isl_db=-30, leakage_db=-25)
PEAK = dataclasses.replace(MODULUS, envelope="peak-limited")
both_envelopes = pytest.mark.parametrize("options", [MODULUS, PEAK], ids=lambda options: options.envelope)


def fading(rng, shape, cycles):
    """Clarke's, as a function of the frame."""
    rays = complex_noise(rng, (*shape, 32), 1 / 32)
    shifts = cycles * np.cos(rng.uniform(0, np.pi, rays.shape))
    return lambda frame: (rays * np.exp(2j * np.pi * shifts * frame)).sum(axis=-1)


def through(taps, sent, offset_carriers, rng):
    stream = sum(np.convolve(tap, np.pad(row, 400)) for tap, row in zip(taps, sent, strict=True))
    turned = stream * np.exp(2j * np.pi * offset_carriers / 64 * np.arange(len(stream)))
    return turned + complex_noise(rng, stream.shape, NOISE)


def run_link(
    frames,
    gains_db,
    cycles=0.0,
    age=6,
    lose=lambda frame: False,
    link=LINK,
    options=MODULUS,
    before=None,
    cfo_carriers=2.3,
):
    """The station, and the packets that each user got. `before` gets each frame's index, and the `LinkFrames`."""
    rng, sender = np.random.default_rng(5), LinkFrames(CONFIG, link, options, ConvolutionalCode)
    station = sender.station
    taps, gains = fading(rng, (2, 4, 3), cycles), 10 ** (np.array(gains_db) / 20) * np.sqrt(NOISE / 3)
    users = [(Receiver(CONFIG, user), Terminal(CONFIG, user, link, ConvolutionalCode), []) for user in range(2)]
    pending, ready = collections.deque([[]] * age), []
    for frame in range(frames):
        station.hear(pending.popleft(), frame)
        if before:
            before(frame, sender)
        ready = ready or list(sender.next_streams(DesignGoal(10, 1.0), frame).swapaxes(0, 1))
        sent = ready.pop(0) * (not lose(frame))
        pending.append([])
        for own, gain, (receiver, terminal, packets) in zip(taps(frame), gains, users, strict=True):
            for found in receiver.push(through(gain * own, sent, cfo_carriers, rng)):
                delivered, report = terminal.receive(found)
                packets += delivered
                pending[-1].append(report)
    return station, [packets for *_, packets in users]


@both_envelopes
def test_moving_users_are_served_and_the_age_of_their_reports_is_known(options):
    station, packets = run_link(150, [30, 30], cycles=0.006, options=options)
    for state, own in zip(station.user_states(), packets, strict=True):
        assert state["delivery"] > 0.9 and state["report_age_frames"] == 6 and len(own) > 100
    assert station.troubles() == {}


def totals(station, name):
    return sum(state[name] for state in station.user_states())


@pytest.mark.parametrize(
    "options",
    [PEAK, dataclasses.replace(PEAK, objective="margin"), SolverOptions(method="zero-forcing")],
    ids=["error rate", "margin", "zero forcing"],
)
def test_without_a_constant_modulus_two_strong_users_of_four_antennas_get_256_qam(options):
    link = dataclasses.replace(LINK, automatic_snr=True)
    station, _ = run_link(50, [36, 36], options=options, link=link, cfo_carriers=SMALL_CFO_CARRIERS)
    for state in station.user_states():
        assert state["scheme"].startswith("256-QAM") and state["delivery"] > 0.9


def test_clipped_zero_forcing_is_not_held_back_as_a_constant_modulus_is():
    options = SolverOptions(method="clipped-zero-forcing", objective="error-rate", papr_db=math.inf)
    station, _ = run_link(24, [36, 36], options=options, cfo_carriers=SMALL_CFO_CARRIERS)
    assert [state["scheme"].split()[0] for state in station.user_states()] == ["256-QAM"] * 2


def test_a_released_user_is_served_with_256_qam_too(monkeypatch):
    # It reads the same headers, and differs only in how it finds the gain.
    monkeypatch.setattr(
        "gr_slpisac.link.phy.receiver.estimate_gain", lambda received, kind, mcs: kind.estimate_gain(received)
    )
    schemes = collections.Counter()

    def count_schemes(_, sender):
        schemes.update(state["scheme"] for state in sender.station.user_states())

    station, _ = run_link(100, [29, 29], options=PEAK, before=count_schemes, cfo_carriers=SMALL_CFO_CARRIERS)
    assert schemes["256-QAM 3/4"] > 10
    assert min(state["delivery"] for state in station.user_states()) > 0.85


@pytest.mark.parametrize(("first", "second"), [(MODULUS, PEAK), (PEAK, MODULUS)], ids=["to peak", "to modulus"])
def test_a_switch_of_the_envelope_carries_as_much_as_a_link_that_began_with_it(first, second):
    def bytes_after_the_switch(options):
        acknowledged = []

        def switch(frame, sender):
            sender.options = options if frame < 50 else second
            acknowledged.append(totals(sender.station, "bytes_acknowledged"))

        run_link(80, [26, 26], options=options, before=switch)
        # Reports are six frames late.
        return acknowledged[-1] - acknowledged[56]

    assert bytes_after_the_switch(first) == pytest.approx(bytes_after_the_switch(second), rel=0.15)


@pytest.mark.slow
def test_frames_that_are_planned_together_carry_nearly_as_much():
    alone, together = (
        run_link(160, [30, 30], cycles=0.001, link=dataclasses.replace(LINK, frames_per_plan=count)) for count in (1, 8)
    )
    assert min(state["delivery"] for state in together[0].user_states()) > 0.85
    assert together[0].user_states()[0]["report_age_frames"] == 6 + 3.5
    assert sum(map(len, together[1])) > 0.7 * sum(map(len, alone[1])) > 100


def test_plans_shrink_for_fast_users_and_grow_while_slots_are_skipped():
    size = PlanSize(8)
    assert [size.choose(0, cycles, 0) for cycles in (0, 0.001, 0.01, 0.1, np.inf)] == [8, 8, 3, 1, 1]
    assert [size.choose(10, 0.1, skipped) for skipped in (1, 1, 2, 5, 9)] == [2, 2, 4, 8, 8]
    assert [size.choose(frame, 0.1, 9) for frame in (4000, 4200, 4300)] == [8, 4, 4]
    assert [size.choose(frame, 0.1, 10) for frame in (4400, 9000, 13_000)] == [8, 8, 4]


def test_a_backlog_of_reports_may_come_before_the_first_prediction():
    sender, rng = (
        LinkFrames(CONFIG, LINK, SolverOptions(objective="error-rate"), ConvolutionalCode),
        np.random.default_rng(0),
    )
    receiver, terminal, taps = (
        Receiver(CONFIG, 0),
        Terminal(CONFIG, 0, LINK, ConvolutionalCode),
        complex_noise(rng, (4, 3)),
    )
    frames = [sender.next_streams(DesignGoal(10, 1.0), frame, 1)[:, 0] for frame in range(70)]
    found = [each for frame in frames for each in receiver.push(through(taps, frame, 0, rng))]
    sender.station.hear([terminal.receive(each)[1] for each in found], 70)
    assert len(found) == 70 and sender.station.plan_size(70) == 1


@both_envelopes
def test_a_weak_user_gets_a_lower_rate_and_costs_the_other_no_packets(options):
    states = run_link(150, [35, 15], options=options)[0].user_states()
    assert min(state["delivery"] for state in states) > 0.9
    assert states[0]["bytes_acknowledged"] > 1.5 * states[1]["bytes_acknowledged"] > 0


@pytest.mark.parametrize("retransmit", [True, False])
def test_retransmission_makes_delivery_complete(retransmit):
    link = dataclasses.replace(LINK, retransmit=retransmit)
    for packets in run_link(90, [30, 30], lose=lambda frame: frame < 70 and frame % 5 == 4, link=link)[1]:
        numbers = sorted(packet.sequence for packet in packets)
        assert len(numbers) > 20 and (numbers == list(range(len(numbers)))) == retransmit


def test_users_who_move_too_fast_are_named():
    troubles = run_link(130, [30, 30], cycles=0.2)[0].troubles()
    assert troubles and all("changes too fast" in text for text in troubles.values())


def test_prediction_beats_the_last_report_and_knows_its_own_error():
    rng, predictor, errors = np.random.default_rng(0), ChannelPredictor(), []
    taps = fading(rng, (3, 4), 0.01)

    def channel(frame):
        return np.fft.fft(taps(frame), 52, axis=0)

    for frame in range(400):
        if frame % 7:
            predictor.add(frame, frame, channel(frame) + complex_noise(rng, (52, 4), 0.01), 0.04)
        if frame > 200:
            predicted, promised = predictor.predict(frame + 12, frame + 12)
            missed = [np.sum(np.abs(each - channel(frame + 12)) ** 2) / 52 for each in (predicted, channel(frame))]
            errors.append([promised, *missed])
    promised, predicted, held = np.mean(errors, axis=0)
    assert predicted < held / 20 and 0.5 < promised / predicted < 2 and 0.006 < predictor.doppler_cycles < 0.015


def random_frames(rng, count, first=0):
    spectra = np.exp(2j * np.pi * rng.random((count, 8, 64, 4))) * CONFIG.active[:, None]
    return assemble_frames(CONFIG, 0.5 * np.fft.ifft(spectra, axis=2, norm="ortho"), first).swapaxes(0, 1)


@pytest.mark.parametrize("offset_carriers", [-7.9, -3.5, 1.0, 4.49, 8.0])
@pytest.mark.parametrize("nuisance", ["none", "carrier", "guard tone", "late path"])
def test_sync_finds_each_frame_its_number_and_the_true_noise(offset_carriers, nuisance):
    rng = np.random.default_rng(3)
    taps = np.zeros((4, 16), complex)
    taps[:, [0, 14 if nuisance == "late path" else 1]] = complex_noise(rng, (4, 2), 0.5)
    sent = np.hstack([np.pad(frame, ((0, 0), (0, 900))) for frame in random_frames(rng, 20, 1015)])
    stream = through(taps, sent + 0.02 * (nuisance == "carrier"), offset_carriers, rng)
    stream += (
        (nuisance == "guard tone") * 0.3 * np.exp(2j * np.pi * (offset_carriers + 29.4) / 64 * np.arange(len(stream)))
    )
    frames = Receiver(CONFIG, 0).push(stream)
    assert [frame.number for frame in frames] == [number % 1024 for number in range(1015, 1035)]
    spacing_hz = CONFIG.sample_rate_hz / 64
    np.testing.assert_allclose([each.frequency_offset_hz / spacing_hz for each in frames], offset_carriers, atol=0.01)
    assert frames[-1].report.noise_power == pytest.approx(NOISE, rel=0.5)


def test_strong_data_just_before_a_preamble_does_not_hide_it():
    rng, config = np.random.default_rng(0), FrameConfig(1, 1, 32, 2, 8, layout="link")
    sent = assemble_frames(config, np.fft.ifft(1j ** rng.integers(4, size=(3000, 2, 32, 1)), axis=2, norm="ortho"))
    stream = np.pad(np.convolve(sent.ravel(), [1, 0.5j, 0.2]), (0, 999)).astype(np.complex64)
    places = np.array(PreambleDetector(config).push(stream)) / config.frame_length
    assert set(np.round(places[np.abs(places - np.round(places)) < 0.05])) >= set(range(3000))


def test_a_burst_on_the_sounding_does_not_spoil_the_report():
    rng = np.random.default_rng(4)
    taps, receiver, frames = complex_noise(rng, (4, 3), 1 / 3), Receiver(CONFIG, 0), []
    for number, sent in enumerate(random_frames(rng, 14)):
        stream = through(taps, sent, 0.2, rng)
        stream[600:800] += complex_noise(rng, (200,), 1.0) * (number == 12)
        frames += receiver.push(stream)
    assert [frame.report.is_fresh for frame in frames[-3:]] == [True, False, True] and frames[12].is_disturbed
    assert frames[-1].report.noise_power == pytest.approx(NOISE, rel=0.3)


@pytest.mark.parametrize("kind", MODULATIONS, ids=str)
def test_every_scheme_is_signalled_and_decoded(kind):
    rng, modems = np.random.default_rng(0), Modems(CONFIG, 1, ConvolutionalCode)
    for scheme in (Scheme(kind, rate) for rate in CODE_RATES):
        heard = header_points(scheme, 1) + complex_noise(rng, (32,), 0.3)
        assert read_header(heard, np.ones(32), 1)[0] == scheme
        modem = modems[scheme]
        block = rng.bytes(modem.block_bytes)
        assert modem.demodulate(modem.modulate(block), None) == block
        assert 8 * len(block) <= (8 * 52 - 32) * np.log2(kind.order) * scheme.code_rate


def test_soft_decisions_ride_over_subcarriers_that_a_tone_ruins():
    rng, modem = np.random.default_rng(0), Modems(CONFIG, 0, ConvolutionalCode)[Scheme(MODULATIONS[1], Fraction(1, 2))]
    block, weights = rng.bytes(modem.block_bytes), np.ones((8, 52))
    symbols = modem.modulate(block)
    symbols[:, 10:20], weights[:, 10:20] = complex_noise(rng, (8, 10), 100.0), 1e-3
    assert modem.demodulate(symbols, weights) == block != modem.demodulate(symbols, None)


def test_segments_arrive_once_and_whole_through_losses_and_changing_sizes():
    rng, queue, reassembler, got = np.random.default_rng(0), SegmentQueue(1, 7), Reassembler(1), []
    payloads = [rng.bytes(size) for size in [0, 1, 5000, *rng.integers(300, size=60)]]
    assert all(map(queue.offer, payloads))
    while queue.waiting_bytes:
        block, segments = queue.next_block(int(rng.integers(13, 400)))
        assert Reassembler(0).push(block) is None
        fate = rng.choice(["arrives", "is lost", "is not acknowledged"])
        got += [] if fate == "is lost" else reassembler.push(block)
        (queue.confirm if fate == "arrives" else queue.retransmit)(segments)
    assert [each.payload for each in sorted(got, key=lambda each: each.sequence)] == payloads
    assert (queue.acknowledged, reassembler.missed) == (len(payloads), 0)


def test_skipped_slots_count_in_a_reports_age():
    station = run_link(12, [30, 30])[0]
    before = station.user_states()[0]["report_age_frames"]
    station.clock.note(10, 5, 0.003)
    station.plan(12, 3)
    assert station.user_states()[0]["report_age_s"] == pytest.approx(0.003 * (before + 1 + 5))


def test_the_automatic_target_of_version_1_spares_the_others_a_weak_user():
    channel = complex_noise(np.random.default_rng(0), CONFIG.channel_shape, 1e4) * [[0.03], [1]]
    automatic = AutomaticTarget(CONFIG)
    weak_db, strong_db = automatic.own_targets_db(channel, 15)
    assert weak_db < automatic.target_db(channel, 15) < 5 and strong_db > 12


def test_a_user_who_finds_no_frame_counts_in_the_error_rate():
    counter = SymbolErrorCounter(CONFIG)
    for frame in range(10):
        counter.sent(frame, np.full((8, 52, 2), 1 + 1j), np.array([True, False]))
    assert counter.symbol_error_rate == 0.75
