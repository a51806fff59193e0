"""What only the first link does, and the protocol object that leads to it."""

import dataclasses
import math

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.link import AutomaticTarget, ChannelReport, Deframer, Framer, LinkSettings, ReceivedFrame, Station
from gr_slpisac.link.error_count import SymbolErrorCounter
from gr_slpisac.link.phy.coding import Uncoded
from gr_slpisac.link.versions import check_link_frame, protocol_of
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(3, 3, 32, 4, 8, layout="link")
NUMBERED = dataclasses.replace(CONFIG, link_version=2)


def report(sequence, user=0):
    return ChannelReport(user, sequence, np.ones((32, 3)), 1.0, 3.0)


def make_station(has_fixed_margin=True, **settings):
    return protocol_of(CONFIG).make_station(CONFIG, LinkSettings(**settings), Uncoded, has_fixed_margin)


def orthogonal_channel(snrs_db):
    """Each user would reach this SNR, less the headroom of 6 dB, with all of the 10 W on its 32 subcarriers."""
    return np.tile(np.diag(np.sqrt(32 / 10 * 10 ** ((np.array(snrs_db) + 6) / 10))), (32, 1, 1))


def test_each_version_has_its_own_station_and_checks():
    assert isinstance(protocol_of(NUMBERED).make_station(NUMBERED, LinkSettings(), Uncoded, True), Station)
    assert not isinstance(make_station(), Station)
    check_link_frame(dataclasses.replace(CONFIG, num_symbols=2))
    check_link_frame(dataclasses.replace(NUMBERED, num_symbols=3))
    with pytest.raises(InputError, match="needs 96 symbols"):
        check_link_frame(dataclasses.replace(NUMBERED, num_symbols=2))
    for setting in ({"adapt_rate": True}, {"retransmit": True}, {"frames_per_plan": 2}):
        LinkSettings(**setting).check_frame(NUMBERED)
        with pytest.raises(InputError, match="needs link_version 2"):
            LinkSettings(**setting).check_frame(CONFIG)


@pytest.mark.parametrize(
    ("has_fixed_margin", "automatic_snr", "noise"), [(True, False, 1), (True, True, 4), (False, False, 4)]
)
def test_the_csi_error_counts_as_noise_unless_the_target_is_fixed(has_fixed_margin, automatic_snr, noise):
    station = make_station(has_fixed_margin, automatic_snr=automatic_snr)
    station.hear([report(1)], 0)
    np.testing.assert_allclose(station.plan(0, 2).channel[:, 0], (noise * 10 / 96) ** -0.5)


def test_the_block_of_a_user_who_is_given_up_is_sent_again():
    station = make_station(test_packet_bytes=15)
    station.hear([report(1), report(1, user=1)], 0)
    first = station.plan(0, 2)
    station.designed(first, [], given_up=[1, 2], is_met=False)
    assert [framer.sent for framer in station.framers] == [1, 0, 0]
    second = station.plan(1, 2)
    assert (first.symbols == second.symbols).all(axis=(0, 1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize(("frames_apart", "restarts", "is_named"), [(5, 3, False), (5, 4, True), (20, 9, False)])
def test_only_counts_that_often_step_back_mean_two_users_with_one_index(frames_apart, restarts, is_named):
    station = make_station()
    for restart in range(restarts + 1):
        station.hear([report(1), report(2)], restart * frames_apart)
    assert list(station.troubles()) == ([0] if is_named else [])


def test_the_target_shares_the_power_and_backs_off_within_limits():
    automatic, channel = AutomaticTarget(CONFIG), orthogonal_channel([30, 30, 30])
    full_db = automatic.target_db(channel, 60)
    assert full_db == pytest.approx(30 - 10 * math.log10(3), abs=0.03)
    for frames, is_met, back_off_db in [(5, True, 0), (2, False, 1), (10, True, 0.9), (50, False, 10)]:
        for _ in range(frames):
            automatic.learn(is_met)
        assert automatic.target_db(channel, 60) == pytest.approx(full_db - back_off_db)


def test_a_weak_user_gets_the_power_that_the_others_leave():
    # At 20 dB the strong take a tenth of the power each. At 30 dB they would take it all, and get 70%.
    automatic, channel = AutomaticTarget(CONFIG), orthogonal_channel([30, 30, 10])
    assert automatic.own_targets_db(channel, 20) == pytest.approx((20, 20, 10 + 10 * math.log10(0.8)), abs=0.03)
    strong_db, weak_db = 30 + 10 * math.log10(0.35), 10 + 10 * math.log10(0.3)
    assert automatic.own_targets_db(channel, 30) == pytest.approx((strong_db, strong_db, weak_db), abs=0.03)


def test_a_packet_with_a_bad_crc_is_counted_and_costs_no_other():
    framer, deframer = Framer(0, 40), Deframer(0)
    for payload in (b"a", b"b", b"c"):
        framer.offer(payload)
    block = framer.next_block().replace(b"\1\0\1\0b", b"\1\0\1\0B")
    assert [packet.payload for packet in deframer.push(block)] == [b"a", b"c"]
    assert (deframer.delivered, deframer.rejected, deframer.missed) == (2, 1, 1)


@pytest.mark.parametrize("config", [CONFIG, NUMBERED], ids=["by content and distance", "by number"])
def test_symbol_errors_are_counted_against_the_right_frame(config):
    sent = config.constellations[0].points[np.random.default_rng(0).integers(4, size=(8, 4, 32, 3))]
    counter = SymbolErrorCounter(config)
    for frame, symbols in enumerate(sent):
        counter.sent(frame, symbols, np.array([False, True, False]))
    # Frame 0 is missed, frame 3 comes twice, and the last four may still be on their way.
    for frame, wrong in [(1, 0), (2, 5), (3, 2), (3, 9)]:
        symbols = sent[frame, ..., 1].copy()
        symbols[0, :wrong] *= -1
        number = frame if config is NUMBERED else None
        start = 777 + frame * config.frame_length
        counter.received(1, ReceivedFrame(start, symbols, 0, 0, 0, 0, report(frame), number=number))
    assert counter.symbol_error_rate == (96 + 5 + 2) / (4 * 128)
