"""The scheduler and the aligner, on a clock and on streams that the test controls."""

import warnings

import numpy as np
import pytest
from gnuradio import uhd

from flowgraph_support import collect, data, source, tag, through
from gr_slpisac.blocks import Block
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.calibration import Calibration
from gr_slpisac.errors import BlockError
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.radio import BurstScheduler, EchoAligner
from gr_slpisac.radio.correction import Correction
from gr_slpisac.radio.echo_windows import EchoWindows
from gr_slpisac.radio.timing import BurstPlan, Instant, tagged_time, time_tag, to_seconds
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import Chains, FrameConfig

RATE, START = 1e6, 1_800_000_000 * 10**6
CONFIG = FrameConfig(2, 1, num_rx_antennas=1, sample_rate_hz=RATE)
RADIO = RadioSettings(burst_period_s=0.002, lead_s=0.01, pad_samples=30)
FRAMES = np.arange(2 * 6 * 640).reshape(2, 6, 640) / 8000


class Clock:
    """It ticks at each look, and jumps once the scheduler has sent three bursts."""

    def __init__(self, jump):
        self.now, self.jump, self.scheduler = START, jump, None

    def get_time_now(self, board):
        self.now += 1500
        if self.scheduler.frames_done == 3:
            self.now, self.jump = self.now + self.jump, 0
        return uhd.time_spec(*to_seconds(self.now, RATE))


def schedule(jump=0, frames=FRAMES, radio=RADIO, clock=None):
    clock = clock or Clock(jump)
    clock.scheduler = scheduler = BurstScheduler(CONFIG, radio, clock)
    sinks = through(scheduler, [source(each) for each in frames], 2)
    times = [tagged_time(each.value, RATE) for each in sinks[0].tags() if str(each.key) == "tx_time"]
    return scheduler, sinks, times


def test_bursts_are_whole_padded_and_tagged_on_output_0_alone():
    _, sinks, times = schedule()
    np.testing.assert_allclose(data(sinks).reshape(2, 6, 700), np.pad(FRAMES, ((0, 0), (0, 0), (30, 30))), atol=1e-7)
    assert [(each.offset, pmt.to_long(each.value)) for each in sinks[0].tags() if str(each.key) == "burst_length"] == [
        (700 * n, 700) for n in range(6)
    ]
    assert not sinks[1].tags() and np.diff(times).tolist() == [2000] * 5 and times[0] > START


def test_the_sink_is_never_left_in_the_middle_of_a_long_burst():
    class Sink(Block):
        def run(self, inputs, outputs):
            offered.append(min(map(len, inputs)))
            self.consume_each(offered[-1])
            return 0

    flowgraph, clock, offered = gr.top_block(), Clock(0), []
    clock.scheduler = BurstScheduler(CONFIG, RadioSettings(burst_period_s=0.03, pad_samples=10_000), clock)
    feed(flowgraph, ports(clock.scheduler, 2), Sink("Sink", [np.complex64] * 2))
    through(clock.scheduler, [source(each) for each in FRAMES], 0, flowgraph)
    assert sum(offered) == 6 * 20_640 and not any(count % 20_640 for count in offered)


def test_a_frame_that_is_not_ready_skips_slots_and_the_grid_holds():
    scheduler, _, times = schedule(jump=50_123)
    assert scheduler.skipped_slots > 20
    assert np.diff(times).tolist() == [2000, 2000, 2000 * (scheduler.skipped_slots + 1), 2000, 2000]


def test_a_slot_that_is_nearer_than_half_the_lead_is_skipped():
    class Exact(Clock):
        """It stands at the moment for each burst, but once so much later."""

        def get_time_now(self, board):
            last_slot = self.scheduler._last_slot
            late = self.jump if self.scheduler.frames_done == 3 else 0
            self.now = self.now + 150_000 if last_slot is None else last_slot + 2000 - 10_000 + late
            return uhd.time_spec(*to_seconds(self.now, RATE))

    skipped = [schedule(clock=Exact(late))[0].skipped_slots for late in (5000, 5001, 7000, 7001)]
    assert skipped == [0, 1, 1, 2]


def test_bursts_that_go_together_each_have_their_own_slot_and_are_told_as_taken():
    radio = RadioSettings(mode="continuous", lead_s=0.25, adapt_lead=True)
    flowgraph, clock = gr.top_block(), Clock(0)
    clock.scheduler = scheduler = BurstScheduler(CONFIG, radio, clock)
    told = collect(flowgraph, scheduler, "slots")
    counts, process = [], scheduler.process
    scheduler.process = lambda inputs, count: counts.append(count) or process(inputs, count)
    # It is not called before two bursts' frames have come.
    scheduler.needs = lambda *_: [2 * 32 * 640] * 2
    sinks = through(scheduler, [source(np.zeros(2 * 32 * 640)) for _ in range(2)], 2, flowgraph)
    times = [tagged_time(each.value, RATE) for each in sinks[0].tags() if str(each.key) == "tx_time"]
    assert counts == [2] and np.diff(times).tolist() == [32 * 640]
    assert told.values == [{"frame": 0, "skipped": 0, "period_s": 640e-6, "taken": 64, "burst_frames": 32}]


@pytest.mark.parametrize("rate_hz, frames", [(0.1e6, 4), (0.5e6, 16), (20e6, 32)])
def test_a_continuous_burst_lasts_20_ms_or_32_frames(rate_hz, frames):
    plan = BurstPlan.of(FrameConfig(2, 1, sample_rate_hz=rate_hz), RadioSettings(mode="continuous"))
    assert (plan.frames, plan.frame_period, plan.sent_length) == (frames, 640, 640 * frames - 3)


def test_a_burst_that_would_wait_for_decades_is_refused():
    with pytest.raises(BlockError, match="device time jumped back"):
        schedule(jump=-START // 2)


def test_a_burst_past_full_scale_is_scaled_as_a_whole():
    scheduler, sinks, _ = schedule(frames=4 * FRAMES)
    bursts = data(sinks).reshape(2, 6, 700)[:, :, 30:-30]
    assert scheduler.clipped_bursts == 6
    np.testing.assert_allclose(bursts, FRAMES / FRAMES.max(axis=(0, 2), keepdims=True), atol=1e-6)


@pytest.mark.parametrize(
    "radio, frames, period",
    [
        (RadioSettings(mode="continuous", lead_s=0.05), 32, 32 * 640),
        (RadioSettings(burst_period_s=0.00064, pad_samples=0), 1, 640),
    ],
)
def test_bursts_that_would_touch_keep_their_grid_and_leave_the_device_three_samples(radio, frames, period):
    sent = np.tile(FRAMES, (1, frames, 1))[:, : 3 * frames]
    scheduler, sinks, times = schedule(frames=sent, radio=radio)
    lengths = [pmt.to_long(each.value) for each in sinks[0].tags() if str(each.key) == "burst_length"]
    assert np.diff(times).tolist() == [period] * 2 and lengths == [period - 3] * 3 and not scheduler.skipped_slots
    np.testing.assert_allclose(data(sinks).reshape(2, 3, -1), sent.reshape(2, 3, -1)[..., 3:], atol=1e-7)


@pytest.mark.parametrize("period_s, gaps", [(0.001, [1, 1, 2, 1, 1]), (0.002, [1, 1, 1, 1, 1])])
def test_after_a_late_burst_a_device_with_little_silence_gets_a_slot_to_catch_up(period_s, gaps):
    class Reporting(Clock):
        def get_time_now(self, board):
            if self.scheduler.frames_done == 3:
                self.scheduler.ledger.note_late(0, to_seconds(self.scheduler._last_slot, RATE))
            self.now += 300
            return uhd.time_spec(*to_seconds(self.now, RATE))

    radio = RadioSettings(burst_period_s=period_s, lead_s=0.01, pad_samples=30)
    scheduler, _, times = schedule(radio=radio, clock=Reporting(0))
    assert (np.diff(times) / scheduler.plan.period).tolist() == gaps and scheduler.skipped_slots == sum(gaps) - 5


@pytest.mark.parametrize("mode", ["burst", "continuous"])
def test_the_transmitter_learns_each_frames_time_on_the_air(mode):
    radio = RadioSettings(mode=mode, burst_period_s=0.002, lead_s=0.05, pad_samples=0)
    flowgraph, clock = gr.top_block(), Clock(jump=150_000)
    clock.scheduler = scheduler = BurstScheduler(CONFIG, radio, clock)
    plan, told, slots = scheduler.plan, collect(flowgraph, scheduler, "slots"), SlotClock(0)
    frames = range(6 * plan.frames)
    tags = [tag(640 * frame, "frame_start", pmt.from_uint64(frame)) for frame in frames]
    sinks = through(scheduler, [source(np.zeros(640 * len(frames)), tags=tags) for _ in range(2)], 2, flowgraph)
    times = [tagged_time(each.value, RATE) for each in sinks[0].tags() if str(each.key) == "tx_time"]
    for message in told.values:
        slots.note(message["frame"], message["skipped"], message["period_s"])
    expected = [(time - times[0]) // plan.frame_period + own for time in times for own in range(plan.frames)]
    assert scheduler.skipped_slots and [slots.slot(frame) for frame in frames] == expected


def after_all_bursts(aligner, samples):
    """Bursts are known well before their echoes, so the receiver's stream is held back until they are."""
    take = aligner._take_echoes
    aligner._take_echoes = lambda streams: take(streams) if aligner.nitems_read(1) == samples else None


def align(rx_start, lost=None, rx_tags=None, calibration=None):
    """The echo is antenna 1's burst, 165 samples late."""
    bursts, times = np.pad(FRAMES, ((0, 0), (0, 0), (30, 30))), START + 5000 + 2000 * np.arange(6)
    air = np.zeros(20_000)
    for time, burst in zip(times - START + 165, bursts[1], strict=True):
        air[time : time + 700] = burst
    kept = np.array([index for index in range(rx_start, len(air)) if not (lost and lost[0] <= index < lost[1])])
    tags = [
        tag(int(place), "rx_time", time_tag(START + int(kept[place]), RATE))
        for place in (0, 1234, *np.flatnonzero(np.diff(kept) > 1) + 1)
    ]
    calibration = calibration or Calibration(RATE, 24e9, (0, 1), (0,), 165.0, Chains.ideal(2), Chains.ideal(1))
    aligner = EchoAligner(CONFIG, RADIO, calibration)
    timing = [tag(700 * n, "tx_time", time_tag(int(time), RATE)) for n, time in enumerate(times)]
    after_all_bursts(aligner, bursts[0].size)
    sources = [
        source(air[kept], tags=tags + rx_tags if rx_tags else tags if rx_tags is None else []),
        source(bursts[0], tags=timing),
        source(bursts[1]),
    ]
    sinks = through(aligner, sources, 3, max_items=777)
    return aligner, data(sinks).reshape(3, -1, 640), [pmt.to_uint64(each.value) for each in sinks[0].tags()]


@pytest.mark.parametrize("rx_start", [0, 1717, 4999])
def test_each_echo_meets_its_frame_whatever_the_start(rx_start):
    aligner, streams, times = align(rx_start)
    np.testing.assert_allclose(streams, FRAMES[[0, 1, 1]], atol=1e-5)
    assert times == [2000 * n for n in range(6)] and aligner.gaps == 0


def test_frames_that_span_an_overflow_are_discarded_and_the_rest_align():
    aligner, streams, times = align(0, lost=(7500, 9300))
    np.testing.assert_allclose(streams, FRAMES[[0, 1, 1]][:, [0, 3, 4, 5]], atol=1e-5)
    assert times == [0, 6000, 8000, 10_000] and (aligner.gaps, aligner.discarded, aligner.aligned) == (1, 2, 4)


def test_the_correction_is_told_each_bursts_time_in_seconds(monkeypatch):
    told, apply = [], Correction.apply
    monkeypatch.setattr(Correction, "apply", lambda *given: told.extend(given[3]) or apply(*given))
    align(0, lost=(7500, 9300))
    assert told == pytest.approx([0, 0.006, 0.008, 0.01])


def test_the_source_is_asked_for_its_time_ever_less_often(monkeypatch):
    asked = []
    monkeypatch.setattr("gr_slpisac.radio.aligner.ask_for_time", asked.append)
    aligner = EchoAligner(CONFIG, RADIO, extra_samples=1)
    aligner.on_start()
    for _ in range(20_000):
        aligner._question_time(1000)
    # After 1, 3, 7, ... 4,095 packets. No stale packet can come later than 2^22 samples.
    assert len(asked) == 12


def test_a_source_without_rx_time_gets_a_clear_message():
    with pytest.raises(BlockError, match="no rx_time tag"):
        align(0, rx_tags=[])


def test_a_retune_makes_the_calibration_stale():
    assert not align(0, rx_tags=[tag(0, "rx_freq", pmt.from_double(24e9 + 0.3))])[0].calibration_is_stale
    with pytest.warns(UserWarning, match="calibration is stale"):
        assert align(0, rx_tags=[tag(9000, "rx_freq", pmt.from_double(24.1e9))])[0].calibration_is_stale


def smooth_burst(times):
    """(frames, samples): tones that fit each frame, under a bell, so that any instant of them is known exactly."""
    return 0.2 * np.exp(-(((times - 320) / 70) ** 2)) * (np.exp(0.9j * times) + np.exp(-2.1j * times))


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("fractions", [(0.25, 0.75, 0.5), (0.5, 0.0, 0.9375)])
def test_echoes_are_aligned_whatever_fraction_each_overflow_leaves(fractions, calibrated):
    loop_delay = 165.3 * calibrated
    tx_times = 5000 + 2000 * np.arange(6)
    heard, tags = [], []
    for (first, end), fraction in zip([(0, 8100), (8400, 12_100), (12_300, 20_000)], fractions, strict=True):
        # A tag in mid-stream is no gap, even at half a sample, which may round either way.
        tags += [tag(len(heard) + at, "rx_time", time_tag(START + first + at, RATE, fraction)) for at in (0, 1001)]
        instants = np.arange(first, end) + fraction
        heard += list(smooth_burst(instants - tx_times[:, None] - 30 - loop_delay).sum(axis=0))
    calibration = Calibration(RATE, 24e9, (0, 1), (0,), loop_delay, Chains.ideal(2), Chains.ideal(1))
    aligner = EchoAligner(CONFIG, RADIO, calibration if calibrated else None)
    after_all_bursts(aligner, 6 * 700)
    timing = [tag(700 * n, "tx_time", time_tag(START + int(time), RATE)) for n, time in enumerate(tx_times)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Calibration: none")
        sinks = through(
            aligner, [source(heard, tags=tags), source(np.zeros(4200), tags=timing), source(np.zeros(4200))], 3
        )
    np.testing.assert_allclose(data(sinks)[2].reshape(6, 640), np.tile(smooth_burst(np.arange(640)), (6, 1)), atol=1e-5)
    assert (aligner.gaps, aligner.discarded) == (2, 0)


def test_a_window_within_which_time_jumps_is_not_whole_though_it_is_full():
    windows = EchoWindows(CONFIG, BurstPlan.of(CONFIG, RADIO), 640)
    windows.open(1000, 0, is_last=False)
    windows.set_rx_time(Instant(0))
    windows.add_heard([np.ones(1300)])
    assert windows.set_rx_time(Instant(1300, 0.25))
    windows.add_heard([np.ones(1300)])
    assert windows.waiting[0].heard == 704 and not windows.waiting[0].is_heard
