"""From UHD's many messages to one count for each burst, and from that to the lead."""

import types

import pytest

from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.radio import BurstScheduler, RadioMonitor
from gr_slpisac.radio.emulator.async_messages import event_messages, overflow_message
from gr_slpisac.radio.lead import Lead
from gr_slpisac.radio.ledger import BurstLedger
from gr_slpisac.radio.timing import to_seconds
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

RATE, START = 1e6, 1_800_000_000 * 10**6
# Ten bursts of 700 samples, 2,000 apart.
STARTS = [START + 2000 * burst for burst in range(10)]


def monitored(events, watches=True):
    """Each event is a code and its time from the first burst. Three channels report it."""
    radio = RadioSettings(burst_period_s=0.002, pad_samples=30)
    scheduler = BurstScheduler(FrameConfig(3, 1, sample_rate_hz=RATE), radio)
    told = []
    scheduler.note_late = lambda: told.append(True)
    for start in STARTS:
        scheduler.ledger.enter(start)
    monitor = RadioMonitor([scheduler] if watches else [])
    for code, time in events:
        for message in event_messages(code, START + time, RATE, channels=3):
            monitor._post(pmt.intern("async_msgs"), message)
    return monitor.summary(), scheduler.ledger, len(told)


def spoilt(ledger):
    return [burst for burst, start in enumerate(STARTS) if ledger.is_spoilt(start)]


def test_a_burst_with_many_late_packets_counts_once():
    events = [("burst_ack", 700), *(("time_error", 2100 + 50 * packet) for packet in range(14)), ("burst_ack", 4700)]
    counts, ledger, told = monitored(events)
    assert counts["late"] == told == ledger.spoilt_bursts == 1 and spoilt(ledger) == [1]


def test_bursts_that_are_noticed_at_one_moment_each_count():
    counts, ledger, told = monitored([("burst_ack", 2700), *[("time_error", 8000)] * 3, ("burst_ack", 10_700)])
    assert counts["late"] == told == 3 and spoilt(ledger) == [2, 3, 4] and ledger.newest_late == STARTS[4]


def test_a_burst_that_lost_only_its_head_is_late_and_the_next_is_not():
    counts, ledger, _ = monitored([("time_error", 1), ("burst_ack", 700), ("burst_ack", 2700), ("time_error", 4001)])
    assert counts["late"] == 2 and spoilt(ledger) == [0, 2]


def test_an_underflow_counts_once_and_its_burst_is_spoilt_once():
    events = [("underflow", 2000), ("underflow_in_packet", 2300), ("underflow", 4300)]
    counts, ledger, _ = monitored([("burst_ack", 700), *events[:2], ("time_error", 2400), events[2]])
    assert (counts["underflows"], counts["late"], ledger.spoilt_bursts) == (2, 1, 2) and spoilt(ledger) == [1, 2]


def test_messages_of_an_earlier_run_count_for_nothing():
    counts, ledger, told = monitored([("time_error", -5000), ("underflow", -1)])
    assert counts["late"] == counts["underflows"] == told == 0 and not spoilt(ledger)


def test_without_a_scheduler_each_run_of_late_packets_counts_once():
    events = [("time_error", 10), ("time_error", 60), ("burst_ack", 2700), ("time_error", 4100), ("seq_error", 0)]
    counts, *_ = monitored([*events, ("underflow", 6100), ("seq_error_in_burst", 0)], watches=False)
    assert (counts["late"], counts["underflows"], counts["sequence_errors"]) == (2, 1, 2)


def test_overflows_are_those_reported_or_the_gaps_if_more():
    class Aligner:
        def summary(self):
            return {"receive_gaps": gaps}

    monitor = RadioMonitor([Aligner()])
    for _ in range(2):
        monitor._post(pmt.intern("async_msgs"), overflow_message())
    for gaps in (1, 3):
        assert monitor.summary()["overflows"] == max(gaps, 2)


def test_an_acknowledgement_that_filters_delay_does_not_cover_the_next_burst():
    ledger = BurstLedger(1997, RATE)
    for start in STARTS[:2]:
        ledger.enter(start)
    ledger.note_acknowledged(0, to_seconds(STARTS[1] + 40, RATE))
    assert not ledger.is_settled
    assert ledger.note_late(0, to_seconds(STARTS[1] + 41, RATE)) == 1 and spoilt(ledger) == [1] and ledger.is_settled


def test_one_board_may_be_late_while_another_is_not():
    ledger = BurstLedger(700, RATE)
    for start in STARTS:
        ledger.enter(start)
    for channel, acknowledged in ((0, 8700), (2, 2700)):
        ledger.note_acknowledged(channel, to_seconds(START + acknowledged, RATE))
    assert ledger.note_late(2, to_seconds(START + 4100, RATE)) == 1 and spoilt(ledger) == [2]


def test_a_ledger_forgets_old_bursts_and_keeps_the_new():
    ledger = BurstLedger(10, RATE)
    for burst in range(40_000):
        ledger.enter(100 * burst)
        assert ledger.note_late(0, to_seconds(100 * burst + 1, RATE)) == 1
    assert not ledger.is_spoilt(0) and ledger.is_spoilt(100 * 35_000) and ledger.spoilt_bursts == 40_000


def test_late_bursts_of_one_mishap_lengthen_the_lead_once():
    lead = Lead(50_000, 1e6, adapts=True)
    for _ in range(300):
        lead.after_burst(0)
    assert (lead.samples, lead.least) == (4000, 2000)
    for _ in range(7):
        lead.after_late()
        lead.after_burst(0)
    assert lead.samples == pytest.approx(8000 * 0.985**7, abs=4)
    lead.after_burst(0)
    before = lead.samples
    lead.after_late()
    assert lead.samples == 2 * before


def test_skips_in_a_row_lengthen_the_lead_once():
    lead = Lead(50_000, 1e6, adapts=True)
    for skipped in [0] * 300 + [3000, 3000, 0, 0, 3000]:
        lead.after_burst(skipped)
    assert lead.samples == round(4000 + 2 * 3000 * 0.9995**5)


def test_a_lead_that_was_too_short_is_not_tried_again_soon():
    lead = Lead(50_000, 1e6, adapts=True)
    for _ in range(300):
        lead.after_burst(0)
    lead.after_late()
    for _ in range(1000):
        lead.after_burst(0)
    assert lead.samples == round(1.4 * 4000 * 0.9998**1000)


def test_a_finished_run_waits_for_news_of_its_last_burst_and_not_for_ever(monkeypatch):
    def sleep(seconds):
        clock.now += seconds
        if clock.now > 100.3 and news:
            monitor._post(pmt.intern("async_msgs"), news.pop())

    clock = types.SimpleNamespace(now=100.0, sleep=sleep, monotonic=lambda: clock.now)
    monkeypatch.setattr("gr_slpisac.radio.monitor.time", clock)
    scheduler = BurstScheduler(FrameConfig(1, 1, sample_rate_hz=RATE))
    monitor = RadioMonitor([scheduler])
    news = event_messages("time_error", START + 1, RATE, channels=1)
    scheduler.ledger.enter(START)
    monitor.wait_for_last_burst()
    assert monitor.counts == {"late": 1, "underflows": 0, "sequence_errors": 0, "overflows": 0}
    assert clock.now == pytest.approx(100.3, abs=0.02)
    scheduler.ledger.enter(START + 5000)
    monitor.wait_for_last_burst()
    assert clock.now == pytest.approx(101.3, abs=0.04)


def test_a_sequence_error_is_no_underflow_of_a_burst():
    counts, ledger, _ = monitored([("seq_error", 2100), ("seq_error", 2200)])
    assert (counts["sequence_errors"], counts["underflows"]) == (2, 0) and not spoilt(ledger)
