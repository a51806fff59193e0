"""The contract for a block's life, as docs/architecture.md states it."""

import math
import threading
import warnings

import numpy as np
import pytest
from gnuradio import digital

from block_rigs import (
    CONFIG,
    FRAMES,
    LINK,
    RIGS,
    SLOTS,
    Rig,
    detections,
    echoes,
    link,
    noise,
    recorded,
    replay,
    symbols,
)
from flowgraph_support import Collector, collect, data, source, through
from gr_slpisac import blocks as slp
from gr_slpisac import radio
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import detections_message, to_message
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.errors import BlockError, DesignCancelled
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.flowgraphs.rehearsal import EmulatedUsers
from gr_slpisac.radar import Detection
from gr_slpisac.radio.probing import calibrate
from gr_slpisac.scenario import load_scenario
from gr_slpisac.waveform import FrameConfig
from support import RELEASED, TIMEOUT_S, python, wait_for

JUNK = [pmt.PMT_NIL, pmt.intern("ten"), pmt.from_double(math.nan), pmt.cons(pmt.PMT_T, pmt.PMT_T), to_message({"a": 1})]


def post(rig, messages):
    for port, message in messages:
        rig.block._post(pmt.intern(port), message)
    wait_for(lambda: not any(rig.block.nmsgs(pmt.intern(port)) for port, _ in messages), "the messages")


def run_halfway(rig):
    """Start, and hold the inputs up in the middle of the seventh frame; or a source before it."""
    block = rig.block
    for player in rig.players:
        player.share = 0.55
    if not rig.players and not rig.messages:
        block.batch_frames, run = 1, block.run
        block.run = lambda *streams: run(*streams) if block.frames_done < 6 else 0
    work, returned = block.general_work, [(0, 0)]

    def counting(*streams):
        # A block counts its frames before the scheduler has passed their items on.
        items = work(*streams)
        returned[0] = (rig.frames(block), returned[0][1] + max(items, 0))
        return items

    def have_all():
        frames, items = returned[0]
        counts = [(keeper.count, block.nitems_written(port)) for port, keeper in enumerate(rig.keepers)]
        return all(frames == 6 and max(items, 1) <= kept == written for kept, written in counts)

    block.general_work = counting
    rig.flowgraph.start()
    post(rig, rig.messages[:5])
    if not rig.messages:
        wait_for(lambda: rig.frames(block) == 6, "six frames")
        wait_for(lambda: all(each.position == int(0.55 * len(each.values)) for each in rig.players), "the inputs")
        wait_for(have_all, "the outputs")
    if not rig.keepers:
        held = [(port, player.position - 1) for port, player in enumerate(rig.players)]
        wait_for(lambda: all(block.nitems_read(port) >= count for port, count in held), "a frame in part")


def release(rig):
    for name in ("run", "general_work"):
        vars(rig.block).pop(name, None)
    for player in rig.players:
        player.share = 1.0


def finish(rig, messages):
    post(rig, messages)
    for publisher in rig.publishers:
        publisher.finish()
    rig.flowgraph.wait()
    assert not rig.block.failed
    return rig.result()


def undisturbed(rig):
    rig.flowgraph.start()
    return finish(rig, rig.messages)


def restarted(rig):
    run_halfway(rig)
    rig.flowgraph.stop()
    rig.flowgraph.wait()
    release(rig)
    rig.collector.messages.clear()
    return undisturbed(rig)


def run_twice(rig):
    undisturbed(rig)
    rig.collector.messages.clear()
    return undisturbed(rig)


def locked(rig):
    run_halfway(rig)
    rig.flowgraph.lock()
    wait_for(lambda: all(each.stopping.is_set() for each in [rig.block, *rig.players]), "the pause")
    release(rig)
    rig.flowgraph.unlock()
    return finish(rig, rig.messages[5:])


def sent_junk(rig):
    inputs = rig.block.message_ports_in()
    names = {str(pmt.vector_ref(inputs, index)) for index in range(pmt.length(inputs))} - {"system"}
    for name in names:
        for message in JUNK:
            rig.block._post(pmt.intern(name), message)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = undisturbed(rig)
    assert bool(caught) == bool(names)
    return result


def assert_same(found, expected):
    if isinstance(expected, dict):
        found, expected = sorted(found.items()), sorted(expected.items())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5 * np.nan_to_num(np.abs(expected)).max())
    else:
        assert found == expected


def test_every_block_is_held_to_the_contract():
    kinds = {name: getattr(module, name) for module in (slp, radio) for name in module.__all__}
    names = {name for name, kind in kinds.items() if isinstance(kind, type) and issubclass(kind, slp.Block)}
    # The two emulated sources follow a clock, so they are tried in a whole base station below.
    assert names - set(RIGS) == {"Block", "FrameBlock", "EmulatedUserSource"}


@pytest.mark.parametrize("name", RIGS)
def test_a_restart_a_lock_or_a_bad_message_changes_nothing(name, tmp_path):
    whole = undisturbed(RIGS[name](tmp_path))
    assert whole[0] or whole[1] or whole[2] is not None
    for disturbance in (restarted, run_twice, locked, sent_junk):
        rig = RIGS[name](tmp_path)
        try:
            assert_same(disturbance(rig), whole)
        except (AssertionError, ValueError) as error:
            raise AssertionError(f"{name} was {disturbance.__name__}") from error
        finally:
            rig.flowgraph.stop()
            rig.flowgraph.wait()


@pytest.mark.slow
def test_an_emulated_base_station_and_its_user_come_back_after_a_restart_and_a_lock():
    changes = {"radar.max_load": 1, "radar.max_targets": 2, "calibration.bursts": 4, "radio.lead_s": 0.02}
    with private_link(load_scenario(RELEASED / "b210_2x1.toml", changes)) as scenario:
        emulated = radio.EmulatedRadio(scenario)
        usrp = (emulated.sink, emulated.source)
        radio.bring_up(*usrp, scenario.frame, scenario.radio)
        station, users = BaseStation(scenario, usrp, calibrate(scenario, usrp)), EmulatedUsers(scenario)

        def works():
            intervals, good = station.estimator.intervals + 3, users.users[0].checker.good + 3
            wait_for(lambda: station.estimator.intervals > intervals and users.users[0].checker.good > good, "both")
            return sorted(round(each.range_m / 10) for each in station.estimator.latest.detections) == [3, 11]

        for _ in range(2):
            with slp.running(users, TIMEOUT_S), slp.running(station, TIMEOUT_S):
                assert works()
                for flowgraph in (station, users):
                    flowgraph.lock()
                    flowgraph.unlock()
                assert works()
            assert emulated.sink.dropped_samples == 0


@pytest.mark.parametrize("options", [{}, {"backend": "numpy"}, {"method": "mm-admm"}, {"threads": 2}], ids=str)
def test_a_plain_stop_cancels_the_design_in_hand(options, monkeypatch):
    monkeypatch.setattr("gr_slpisac.design.solver._VALUES_AT_ONCE", 20_000)
    config, flowgraph, begun, ends = FrameConfig(num_symbols=256), gr.top_block(), threading.Event(), []
    precoder = slp.SlpPrecoder(config, snr_target_db=25, **options)
    design = precoder.design

    def watched(problem):
        begun.set()
        try:
            return design(problem)
        except DesignCancelled:
            ends.append("cancelled")
            raise

    precoder.design = watched
    feed(flowgraph, [*ports(slp.SymbolSource(config), 4), (slp.FadingSource(config), 0)], precoder)
    feed(flowgraph, ports(precoder, 6), stock.null_sink(8))
    flowgraph.start()
    assert begun.wait(TIMEOUT_S)
    flowgraph.stop()
    flowgraph.wait()
    assert (ends, precoder.frames_done, precoder.failed) == (["cancelled"], 0, False)


def test_a_design_that_is_interrupted_loses_no_packet(tmp_path):
    block = slp.LinkTransmitter(LINK, link(tmp_path), frames=2)
    design, seen, frames = block.design, [], []
    block.plan_observer = lambda frame, *_: frames.append(frame)

    def interrupted_once(problem):
        seen.append(problem)
        if len(seen) == 1:
            raise DesignCancelled
        return design(problem)

    block.design = interrupted_once
    assert data(through(block, [], 2)).shape == (2, 2 * LINK.frame_length) and seen[0] is seen[1] and frames == [0, 1]


HOST = """
import atexit, sys
atexit.register(print, "own handler")
log = open(sys.argv[1], "w")
from gnuradio import gr
from gr_slpisac.blocks import FrameReplay, TargetEstimator
flowgraph, replay, estimator = gr.top_block(), FrameReplay(None, "missing"), TargetEstimator()
for port in range(12):
    flowgraph.connect((replay, port), (estimator, port))
flowgraph.run()
log.write("results")
"""


@pytest.mark.parametrize("ending, code", [("", 1), ("sys.exit(7)", 7)])
def test_a_host_program_keeps_its_exit_handlers_its_files_and_its_own_status(ending, code, tmp_path):
    done = python("-c", HOST + ending, tmp_path / "log")
    assert (done.returncode, done.stdout, (tmp_path / "log").read_text()) == (code, "own handler\n", "results")
    assert "error: Frame Replay: cannot read missing" in done.stderr


@pytest.mark.parametrize(
    "name, setter, value, setting",
    [
        ("SlpPrecoder", "set_look_angle_deg", [91], lambda block: block.goal),
        ("SlpPrecoder", "set_snr_target_db", [math.nan], lambda block: block.goal),
        ("LinkTransmitter", "set_illumination_w", ["8"], lambda block: block.goal),
        ("SlpPrecoder", "set_channel", [np.full(128, np.nan)], lambda block: block._held),
        ("RangeDoppler", "set_window", ["hanning"], lambda block: block.window),
        ("RangeDoppler", "set_filter", [None], lambda block: block.filter),
        ("RangeDoppler", "set_look_angle_deg", [-100], lambda block: block.look_angle_deg),
        ("RadarScene", "set_targets", [[(-5, 0)]], lambda block: block._simulator.targets),
        ("MicroDopplerSpectrogram", "look_at", [1e9, 0], lambda block: block._look),
    ],
)
def test_a_bad_value_from_a_slider_warns_and_keeps_the_old_one(name, setter, value, setting, tmp_path):
    block = RIGS[name](tmp_path).block
    before = setting(block)
    with pytest.warns(UserWarning, match="the old value is kept"):
        getattr(block, setter)(*value)
    assert setting(block) == before


def test_a_slow_tracker_drops_the_oldest_messages_and_counts_them():
    rig = Rig(slp.TargetTracker(CONFIG), messages=detections(), port="tracks")
    for step in range(1000):
        rig.block._post(pmt.intern("detections"), detections_message(float(step), []))
    rig.flowgraph.start()
    tracks = finish(rig, [])[1]
    assert [each["time_s"] for each in tracks] == list(range(1000 - RECENT, 1000))
    assert rig.block.messages_dropped == tracks[-1]["messages_dropped"] == 1000 - RECENT


def test_messages_of_the_last_run_are_gone_and_those_posted_since_are_kept():
    class Farewell(slp.Block):
        """It sends a message after its listener has stopped."""

        def on_stop(self):
            listener.stopping.wait(TIMEOUT_S)
            self.message_port_pub(port, pmt.from_long(1))

    flowgraph, sender, listener = gr.top_block(), Farewell("Farewell"), Collector()
    port = sender.add_message_output("out")
    flowgraph.msg_connect(sender, "out", listener, "in")
    with slp.running(flowgraph, TIMEOUT_S):
        pass
    listener._post(pmt.intern("in"), pmt.from_long(2))
    with slp.running(flowgraph, TIMEOUT_S):
        wait_for(lambda: listener.messages, "a message")
    assert listener.values == [2]


def test_detections_without_an_angle_make_tracks_and_never_steer():
    blind = [("detections", detections_message(0.1 * n, [Detection(50, 0, math.nan, 30)])) for n in range(6)]
    seen = [("detections", detections_message(0.6, [Detection(50, 0, 25, 30)]))]
    rig = Rig(slp.TargetTracker(CONFIG), messages=blind + seen + blind[-1:], port="tracks")
    angles = collect(rig.flowgraph, rig.block, "look_angle_deg")
    tracks = [each["tracks"] for each in undisturbed(rig)[1]]
    assert math.isnan(tracks[5][0]["angle_deg"]) and [each["identity"] for each in tracks[-1]] == [1]
    assert angles.values == pytest.approx([25, 25], abs=0.01)


def test_the_peak_detector_follows_the_frames_times():
    rig, detector = Rig(slp.RangeDoppler(CONFIG), [echoes()[0], *echoes()[2:]]), slp.PeakDetector(CONFIG)
    rig.flowgraph.connect(rig.block, detector)
    found = collect(rig.flowgraph, detector, "detections")
    undisturbed(rig)
    assert [each["time_s"] for each in found.values] == pytest.approx([0.004 * slot for slot in SLOTS])


@pytest.mark.parametrize("name, order", [("bpsk", 2), ("qpsk", 4), ("dqpsk", 4), ("8psk", 8), ("8psk_natural", 8)])
def test_the_constellations_of_gr_digital_drive_the_precoder_and_the_error_count(name, order):
    config = FrameConfig(4, 1, psk_order=order)
    sent = 3 * np.random.default_rng(0).choice(getattr(digital, f"constellation_{name}")().points(), 2 * 512)
    channel = np.tile(noise(1, 4), (2, 32))
    streams = data(through(slp.SlpPrecoder(config), [source(sent), source(channel, 128)], 4))
    slicer, flowgraph = slp.PskSlicer(config), gr.top_block()
    flowgraph.connect(slicer, stock.null_sink(2))
    through(slicer, [source(channel[0, :4] @ streams), source(np.r_[-sent[:7], sent[7:]])], 0, flowgraph)
    assert (slicer.symbols, slicer.errors.tolist()) == (1024, [7])


def test_nan_on_unused_subcarriers_costs_a_stream_nothing():
    config, channel = FrameConfig(2, 1, 64, 26, 16, guard_carriers=(4, 4)), noise(64, 2)
    channel[~config.active] = np.nan
    block = slp.SlpPrecoder(config, isl_db=-15, leakage_db=-15)
    through(block, [source(symbols()[: config.symbols_per_frame]), source(channel, 128)], 2)
    assert block.totals.statuses == {"met": 1}


def test_a_recorder_keeps_its_earlier_run_and_never_replaces_what_is_being_replayed(tmp_path):
    rig = Rig(slp.FrameRecorder(CONFIG, str(tmp_path / "run")), echoes())
    undisturbed(rig)
    with pytest.warns(UserWarning, match="run-2"):
        undisturbed(rig)
    assert_same(recorded(tmp_path / "run-2"), recorded(tmp_path / "run"))
    rig = replay(tmp_path)
    feed(rig.flowgraph, ports(rig.block, 4), slp.FrameRecorder(CONFIG, str(tmp_path / "played"), overwrite=True))
    with pytest.raises(BlockError, match="is being replayed"):
        slp.run_flowgraph(rig.flowgraph, TIMEOUT_S)
    assert len(recorded(tmp_path / "played")[1]) == FRAMES


def test_a_failed_start_leaves_no_recording_to_block_the_retry(tmp_path):
    flowgraph, missing = gr.top_block(), slp.FrameReplay(CONFIG, str(tmp_path / "missing"))
    feed(flowgraph, ports(missing, 4), slp.FrameRecorder(CONFIG, str(tmp_path / "run")))
    with pytest.raises(BlockError, match="cannot read"):
        slp.run_flowgraph(flowgraph, TIMEOUT_S)
    assert list(tmp_path.iterdir()) == []
