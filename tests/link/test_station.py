"""The base station of version 2, told of its users by reports that are written here. No frame is designed."""

import dataclasses
import math

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.errors import InputError
from gr_slpisac.link import ChannelPredictor, ChannelReport, LinkSettings, Station
from gr_slpisac.link.csi.user_channel import UserChannel
from gr_slpisac.link.mac.arq import ArqSender
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, peak_limited
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.plan import FramePlan
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig

# Its frames are numbered modulo 256, and last 1 ms. A block of uncoded QPSK has 24 bytes, of which 12 carry a packet.
CONFIG = FrameConfig(2, 1, 32, 4, 8, sample_rate_hz=400e3, layout="link", link_version=2)
EVERY_FRAME = 2**64 - 1
STILL = np.full((32, 2), 10.0 + 0j)


def report(frame, channel=STILL, decoded=EVERY_FRAME, error_power=1e-3, **fields):
    return ChannelReport(0, frame % 256, channel, 1.0, error_power, decoded=decoded, undisturbed=EVERY_FRAME, **fields)


def station_with_user(**settings):
    """It has heard of frames 0 to 3, and plans frame 4 next."""
    station = Station(CONFIG, LinkSettings(**settings), ConvolutionalCode)
    station.hear([report(frame) for frame in range(4)], 4)
    return station


def send(station, frame, count=1, given_up=()):
    plan = station.plan(frame, 1, count)
    station.designed(plan, [plan.snr_db] * count, given_up, True)
    return plan


def counts(station, *names):
    return tuple(station.user_states()[0][name] for name in names)


@pytest.mark.parametrize("retransmit", [False, True])
def test_a_dropped_users_unacknowledged_blocks_are_lost_and_not_delivered(retransmit):
    station = station_with_user(stale_frames=5, retransmit=retransmit)
    for _ in range(3):
        station.framers[0].offer(bytes(12))
    send(station, 4, count=3)
    station.hear([report(4)], 7)
    station.hear([], 12)
    assert counts(station, "blocks_decoded", "delivery") == (1, 1)
    station.hear([], 13)
    assert counts(station, "blocks_sent", "blocks_decoded", "packets_acknowledged", "bytes_acknowledged") == (
        3,
        1,
        1,
        12,
    )
    assert counts(station, "delivery", "goodput_bps", "bytes_resent") == (1 / 3, 0, 24 if retransmit else 0)
    assert all(map(math.isnan, counts(station, "report_age_s", "channel_error_db", "doppler_hz")))


def test_a_user_is_served_from_its_fourth_fresh_report():
    station = Station(CONFIG, LinkSettings(), ConvolutionalCode)
    served = []
    for frame in range(5):
        station.hear([report(frame, is_fresh=frame != 1)] * 2, frame + 1)
        served.append(bool(send(station, frame + 1).served[0]))
    assert served == [False, False, False, False, True]


def test_a_report_on_a_frame_that_was_never_sent_is_ignored():
    station = Station(CONFIG, LinkSettings(), ConvolutionalCode)
    station.hear([report(5)], 5)
    assert not station.users.served[0]
    station.hear([report(0)], 5)
    assert station.users.served[0]


def test_goodput_and_age_hold_across_the_wrap_of_the_frame_number():
    station = station_with_user(test_packet_bytes=12)
    for frame in range(4, 300):
        send(station, frame)
        station.hear([report(frame - 2)], frame + 1)
    assert counts(station, "scheme", "report_age_frames", "blocks_sent", "blocks_decoded") == (
        "QPSK uncoded",
        3,
        296,
        294,
    )
    assert counts(station, "goodput_bps", "report_age_s") == pytest.approx((8 * 12 / 1e-3, 3e-3))


def test_the_packets_of_a_user_who_is_given_up_wait():
    station = station_with_user()
    station.framers[0].offer(bytes(20))
    send(station, 4, count=2, given_up=[0])
    station.hear([report(5)], 6)
    assert counts(station, "blocks_sent", "blocks_decoded", "bytes_resent") == (0, 0, 20)
    send(station, 6, count=2)
    station.hear([report(7)], 8)
    assert counts(station, "blocks_sent", "packets_acknowledged", "packets_waiting") == (2, 1, 0)


def test_what_the_solver_reaches_is_learnt_for_each_precoder_and_fades_while_another_is_in_use():
    station = station_with_user()
    peak = peak_limited(5.0)
    plan = station.plan(4, 1, 1, peak)
    station.designed(plan, [[plan.snr_db[0] - 8]], (), True)
    # Zero forcing would give 26 dB. Half of a shortfall is learnt at once, and a quarter of that fades in 150 frames.
    assert plan.snr_db[0] == pytest.approx(26, abs=0.1)
    assert station.plan(5, 1, 150, CONSTANT_MODULUS).snr_db[0] == pytest.approx(26 - 3, abs=0.1)
    assert station.plan(155, 1, 1, peak).snr_db[0] == pytest.approx(26 - 3, abs=0.1)
    assert station.plan(156, 1, 1, peak_limited(7.0)).snr_db[0] == pytest.approx(26, abs=0.1)


@pytest.mark.parametrize(("failed_papr_db", "expected"), [(5.0, "16-QAM uncoded"), (3.0, "64-QAM uncoded")])
def test_late_nacks_count_against_the_precoder_that_sent_their_blocks(failed_papr_db, expected):
    # 64-QAM needs 25.4 dB, and gets 27.1: the first offset is just left.
    channel = STILL * 1.275
    station = Station(CONFIG, LinkSettings(adapt_rate=True, test_packet_bytes=100), ConvolutionalCode)
    station.hear([report(frame, channel) for frame in range(4)], 4)
    for frame, papr_db in ((4, failed_papr_db), (5, 5.0)):
        plan = station.plan(frame, 1, 1, peak_limited(papr_db))
        station.designed(plan, [plan.snr_db], (), True)
    station.hear([report(4, channel, decoded=0)], 6)
    station.plan(6, 1, 1, peak_limited(5.0))
    assert counts(station, "scheme") == (expected,)


def test_a_nack_may_come_after_its_precoder_is_forgotten():
    station = station_with_user()
    for frame in range(4, 12):
        plan = station.plan(frame, 1, 1, peak_limited(frame))
        station.designed(plan, [plan.snr_db], (), True)
    station.hear([report(11, decoded=0b1111)], 12)
    assert counts(station, "blocks_sent", "blocks_decoded") == (8, 4)


@pytest.mark.parametrize(
    ("settings", "target"), [({}, 0.008), ({"retransmit": True}, 0.03), ({"retransmit": True, "bler_target": 0.2}, 0.2)]
)
def test_the_outer_loop_rests_at_the_bler_target(settings, target):
    outer_loop = station_with_user(adapt_rate=True, **settings)._allocator.outer_loop
    before_db = outer_loop.offsets_db[0]
    for is_decoded in [True] * round(4 / target) + [False] * 4:
        outer_loop.update(0, outer_loop.offsets_db[0], is_decoded)
    assert outer_loop.offsets_db[0] == pytest.approx(before_db, abs=0.01)


def test_poor_delivery_is_named_from_the_fortieth_block():
    station = station_with_user()
    named = []
    for frame in range(4, 45):
        send(station, frame)
        station.hear([report(frame, decoded=int(frame % 3 == 0))], frame + 1)
        named.append(bool(station.troubles()))
    assert named == [False] * 39 + [True] * 2
    assert "too weak" in station.troubles()[0]


@pytest.mark.parametrize("error_power", [0.5, 8.0])
def test_the_predictions_error_counts_as_noise(error_power, monkeypatch):
    monkeypatch.setattr(ChannelPredictor, "predict_as_fitted", lambda *_: (STILL, error_power))
    station = station_with_user()
    plan = station.plan(4, 1)
    # Each sample radiates 10 W / 64, and reports are for samples of modulus 1.
    np.testing.assert_allclose(plan.channel[:, 0], STILL / np.sqrt((1 + error_power) * 10 / 64))
    # Both antennas add up in amplitude, and constant modulus is taken to cost 3 dB.
    assert plan.snr_db[0] == pytest.approx(10 * math.log10(20**2 / (1 + error_power)) - 3, abs=0.01)
    assert counts(station, "channel_error_db")[0] == pytest.approx(10 * math.log10(error_power / (200 + error_power)))


def test_reports_are_dated_by_their_slots_and_not_by_their_frames():
    # The channel turns by 0.01 cycles in each slot, and two slots are skipped after every fifth frame.
    rng = np.random.default_rng(0)
    clock = SlotClock(1e-3)
    user = UserChannel(clock, np.arange(32))

    def true_channel(frame):
        slot = frame + 2 * (frame // 5)
        return STILL * np.exp(2j * np.pi * 0.01 * slot * np.array([1, -1]))

    for frame in range(64):
        clock.note(frame, 2 * (frame // 5), 1e-3)
        user.add(report(frame, true_channel(frame) + complex_noise(rng, (32, 2), 1e-3), error_power=2e-3), frame)
    clock.note(65, 26, 1e-3)
    predicted = user.predict(66, 1, may_fit=True)
    assert user.age_slots == 3 + 2
    assert np.abs(predicted - true_channel(66)).max() < 0.2


def test_a_long_backlog_of_reports_is_fitted_even_out_of_turn():
    predictor = ChannelPredictor()
    for frame in range(200):
        predictor.add(frame, frame, STILL, 1e-3)
    np.testing.assert_allclose(predictor.predict(205, 205, may_fit=False)[0], STILL, rtol=1e-3)


def test_a_settled_model_is_fitted_again_only_when_that_is_due_and_allowed():
    predictor = ChannelPredictor()

    def doppler_after(frames, cycles, may_fit):
        for frame in frames:
            predictor.add(frame, frame, STILL * np.exp(2j * np.pi * cycles * frame * np.array([1, -1])), 1e-3)
        predictor.predict(10_000, frames.stop, may_fit)
        return predictor.doppler_cycles

    still = doppler_after(range(200), 0, may_fit=True)
    assert doppler_after(range(200, 327), 0.02, may_fit=True) == still
    assert doppler_after(range(327, 328), 0.02, may_fit=False) == still
    assert doppler_after(range(328, 329), 0.02, may_fit=True) > 10 * still


def test_targets_lie_under_the_expected_snrs_and_are_lowered_alike():
    station = station_with_user()
    plan = FramePlan(STILL, STILL, np.ones(3, bool), (), snr_db=(21.5, 11.5, -100))
    assert station.targets_db(plan, 30) == (20, 10, -60)
    assert station.targets_db(plan, 15) == (15, 5, -60)


def test_a_frame_that_is_too_short_for_its_mcs_is_refused():
    config = dataclasses.replace(CONFIG, num_symbols=3, psk_order=2)
    with pytest.raises(InputError, match="at least 13 bytes"):
        Station(config, LinkSettings(), ConvolutionalCode)


def test_each_bit_of_a_report_settles_its_own_frames_block():
    sender = ArqSender(SegmentQueue(0, session=0), retransmits=True)
    for frame in (5, 6, 66, 67, 68, 69, 70):
        sender.queue.offer(bytes(frame))
        # The frame's index stands in for its grant.
        sender.take_block(frame, frame, 100)
    # Frame 5 is out of the report's reach, 67 failed by itself, 68 was hit, and 70 is still to come.
    decoded = 1 << 63 | 0b1001
    outcomes = sender.acknowledge(ChannelReport(0, 69, STILL, 1.0, decoded=decoded, undisturbed=0b0101), 69)
    assert outcomes == [(6, True), (66, True), (67, False), (69, True)]
    assert (sender.bytes_acknowledged, sender.queue.resent_bytes) == (6 + 66 + 69, 5 + 67 + 68)
    assert sender.delivery.share == 0.5


def test_a_newcomers_goodput_counts_from_its_first_block():
    station = station_with_user(test_packet_bytes=12)
    send(station, 4, count=3)
    station.hear([report(6, decoded=0b101)], 7)
    assert counts(station, "goodput_bps") == pytest.approx((2 * 8 * 12 / 3e-3,))
