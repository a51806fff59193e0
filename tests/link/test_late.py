"""A station that prepares early and precodes late, told of its user by reports that are written here."""

import dataclasses
import json
import math

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.errors import InputError
from gr_slpisac.link import ChannelReport, LinkSettings
from gr_slpisac.link.csi import handshake
from gr_slpisac.link.csi.age import AgeLedger, FrameTimes, UsedReport
from gr_slpisac.link.late_station import LateStation
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(2, 1, 32, 4, 8, sample_rate_hz=400e3, layout="link", link_version=2)
EVERY_FRAME = 2**64 - 1
STILL = np.full((32, 2), 10.0 + 0j)
# By then a user is no longer new.
SETTLED = 80


def report(frame, channel=STILL):
    return ChannelReport(0, frame % 256, channel, 1.0, 1e-3, decoded=EVERY_FRAME, undisturbed=EVERY_FRAME)


def turning(frame, cycles_per_frame):
    return STILL * np.exp(2j * np.pi * cycles_per_frame * frame * np.array([1, -0.6]))


def send(station, frame, cycles_per_frame=0.0, shortfall_db=0.0):
    station.hear([report(frame - 1, turning(frame - 1, cycles_per_frame))] if frame else [], frame)
    plan = station.plan(frame, 1)
    station.designed(plan, [np.subtract(plan.snr_db, shortfall_db)], (), True)
    return plan


def settled_station(cycles_per_frame=0.0, **settings):
    link = LinkSettings(precode_late=True, frames_per_plan=8, adapt_rate=True, retransmit=True, **settings)
    station = LateStation(CONFIG, link, ConvolutionalCode)
    for frame in range(SETTLED):
        assert not send(station, frame, cycles_per_frame).is_held or frame < 5 or frame > 64
    station.end_hold()
    return station


@pytest.mark.parametrize(("cycles_per_frame", "choices"), [(0, 3), (0.1, 24)])
def test_rates_are_held_for_as_long_as_the_user_moves_little(cycles_per_frame, choices):
    station = settled_station(cycles_per_frame, test_packet_bytes=20)
    plans = [send(station, frame, cycles_per_frame) for frame in range(SETTLED, SETTLED + 24)]
    assert sum(not plan.is_held for plan in plans) == choices
    assert all(len(plan.symbols) == 1 for plan in plans)
    state = station.user_states()[0]
    assert state["blocks_decoded"] == state["blocks_sent"] - 1 and state["report_age_frames"] == 1


def test_a_report_that_comes_after_the_preparation_is_used():
    station = settled_station(0.03)
    frame = SETTLED + 3
    plan = station.prepare(frame, 1)
    truth = turning(frame, 0.03)[0]

    def miss(channel):
        return abs(np.angle(channel[0, 0, 0] / channel[0, 0, 1] / (truth[0] / truth[1])))

    station.hear([report(each, turning(each, 0.03)) for each in range(SETTLED - 1, frame)], frame)
    assert miss(station.newest_channel(plan, frame)) < 0.02 < 0.5 < miss(plan.channel)
    assert station.reported_frames() == {0: frame - 1}


def test_a_design_that_falls_short_is_not_sent_again():
    station = settled_station(test_packet_bytes=20)
    first = send(station, SETTLED, shortfall_db=12)
    second = send(station, SETTLED + 1)
    assert not second.is_held
    assert second.constellations != first.constellations or second.snr_db[0] < first.snr_db[0] - 4


def test_a_long_lead_is_borne_only_with_full_queues_and_slow_users():
    assert settled_station().tolerable_lead_s == 0
    assert settled_station(test_packet_bytes=20).tolerable_lead_s > 0.1
    # At 0.05 cycles in a period of 1 ms, 0.03 cycles are 0.6 ms.
    assert settled_station(0.05, test_packet_bytes=20).tolerable_lead_s == pytest.approx(0.0006, rel=0.4)


def test_a_packet_that_comes_to_an_idle_link_takes_the_prepared_frame():
    station = settled_station()
    station.prepare(SETTLED, 1)
    assert not station.recall_if_outdated()
    station.framers[0].offer(b"ping")
    assert station.recall_if_outdated()
    assert not send(station, SETTLED).is_held and station.framers[0].sent == 1
    send(station, SETTLED + 1)
    state = station.user_states()[0]
    assert (state["packets_acknowledged"], state["bytes_resent"], state["delivery"]) == (1, 0, 1)


def test_a_frame_that_carries_packets_is_not_recalled():
    station = settled_station()
    station.framers[0].offer(b"first")
    station.prepare(SETTLED, 1)
    station.framers[0].offer(b"second")
    assert not station.recall_if_outdated()


def test_a_user_who_leaves_within_a_hold_is_served_no_longer():
    station = settled_station(stale_frames=2, test_packet_bytes=20)
    send(station, SETTLED)
    station.hear([], SETTLED + 3)
    plan = station.plan(SETTLED + 3, 1)
    assert not plan.served.any() and not plan.channel.any()


def test_a_new_look_ends_the_hold_and_only_a_late_link_prepares():
    options = SolverOptions(envelope="peak-limited", objective="error-rate")
    frames = LinkFrames(CONFIG, LinkSettings(precode_late=True, frames_per_plan=8), options, ConvolutionalCode)
    for frame, (look_deg, is_held) in enumerate([(10, False), (10, True), (-30, False)]):
        prepared = frames.prepare(DesignGoal(10, 1.0, look_angle_deg=look_deg), frame)
        assert prepared.planned.plan.is_held == is_held and prepared.planned.problem.target_angle_deg == look_deg
    with pytest.raises(InputError, match="only in a link of version 2 with precode_late"):
        LinkFrames(CONFIG, LinkSettings(), options, ConvolutionalCode).prepare(DesignGoal(10, 1.0), 0)


def test_the_parts_of_the_age_add_up():
    ledger = AgeLedger()
    assert math.isnan(ledger.summary()["median_s"])
    for age_slots in (2, 2, 5):
        measured_s = 1.0 - 0.01 * age_slots
        ledger.add(UsedReport(age_slots, 0.003, measured_s + 0.004), FrameTimes(0.992, 0.994, air_s=1.0), 0.01)
    parts_s = {"user_s": 0.003, "feedback_s": 0.001, "waiting_s": 0.018, "design_s": 0.002, "lead_s": 0.006}
    assert ledger.summary() == pytest.approx({"median_s": 0.02, "mean_s": 0.03, **parts_s})


def test_without_the_hosts_time_the_age_has_no_parts():
    ledger = AgeLedger()
    ledger.add(UsedReport(3, 0.003, 0.0), FrameTimes(0.0, 0.0, air_s=math.nan), 0.01)
    assert ledger.summary()["median_s"] == pytest.approx(0.03) and math.isnan(ledger.summary()["lead_s"])


@pytest.mark.parametrize(("said", "taken"), [(0.004, 0.004), (-1.0, 0), (math.nan, 0), ("soon", 0), ([1], 0)])
def test_a_hello_may_say_how_long_its_user_takes(said, taken):
    fields = json.loads(handshake.hello(CONFIG, 0).removeprefix(handshake.HELLO))
    assert "report_delay_s" not in fields
    message = handshake.HELLO + json.dumps(fields | {"report_delay_s": said}).encode()
    assert not handshake.objection(CONFIG, message) and handshake.report_delay_in(message) == taken


def frames_until_left_out_is_named(packet_sizes):
    """User 1 is too weak to serve. User 0 gets packets of these sizes in turn, one for each frame."""
    config = FrameConfig(4, 2, 32, 16, 8, sample_rate_hz=400e3, layout="link", link_version=2)
    link = LinkSettings(precode_late=True, frames_per_plan=8, adapt_rate=True)
    station = LateStation(config, link, ConvolutionalCode)
    channels = [np.full((32, 4), 30.0 + 0j), np.tile([0.01, -0.01, 0.01j, -0.01j], (32, 1))]
    for frame in range(1, SETTLED + 200):
        reports = [dataclasses.replace(report(frame - 1, channel), user=user) for user, channel in enumerate(channels)]
        station.hear(reports, frame)
        if frame == SETTLED:
            station.framers[1].offer(b"waits for ever")
        station.framers[0].offer(bytes(packet_sizes[frame % len(packet_sizes)]))
        plan = station.plan(frame, 3)
        station.designed(plan, [plan.snr_db], (), True)
        if 1 in station.troubles():
            return frame - SETTLED
    return math.inf


@pytest.mark.parametrize("packet_sizes", [[10], [10, 11]])
def test_a_hold_that_is_cut_short_counts_only_for_its_frames(packet_sizes):
    assert frames_until_left_out_is_named(packet_sizes) == pytest.approx(100, abs=10)


@pytest.mark.parametrize(("envelope", "designs"), [("peak-limited", 3), ("constant-modulus", 24)])
def test_a_design_outlasts_new_rates_unless_it_has_targets(envelope, designs):
    options = SolverOptions(envelope=envelope, objective="error-rate")
    frames = LinkFrames(CONFIG, LinkSettings(precode_late=True, frames_per_plan=8), options, ConvolutionalCode)
    frames.station.hear([report(frame) for frame in range(4)], 4)
    # A newcomer's rates are chosen for each frame.
    prepared = [frames.prepare(DesignGoal(10, 1.0), frame) for frame in range(4, 28)]
    assert not any(each.planned.plan.is_held for each in prepared)
    assert len({each.held for each in prepared}) == designs


def test_only_a_live_station_takes_its_session_from_the_clock(monkeypatch):
    def session(**more):
        return LinkFrames(CONFIG, LinkSettings(), SolverOptions(), ConvolutionalCode, **more).station.framers[0].session

    monkeypatch.setattr("gr_slpisac.link.station._new_session", lambda: 77)
    assert (session(), session(is_live=True)) == (0, 77)
