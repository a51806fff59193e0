"""Users' own terms, QAM, looks, scans and zones, in flowgraphs."""

import numpy as np
import pytest

from flowgraph_support import collect, data, source, tag, through
from gr_slpisac.blocks import LinkTransmitter, SlpPrecoder, SymbolSource, TargetTracker, run_flowgraph, running
from gr_slpisac.blocks.core.messages import detections_message, numbers_from_message
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.design import SolverOptions
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.link import ChannelReport
from gr_slpisac.radar import Detection
from gr_slpisac.scenario import DEMO, IMPAIRED_LINK
from gr_slpisac.scenario.built_in import CLUTTERED
from gr_slpisac.waveform import FrameConfig, extract_payload
from support import TIMEOUT_S, isl_db_of, random_problem, toward, wait_for, with_qam

CONFIG, PROBLEM = (
    FrameConfig(num_users=2, num_symbols=4),
    random_problem(users=2, symbols=4, frames=(4,), distance_m=25),
)


def precode(symbols=PROBLEM.symbols, tags=((), ()), references=1, **options):
    flowgraph, block = gr.top_block(), SlpPrecoder(CONFIG, isl_db=-50, **options)
    reports = collect(flowgraph, block, "report")
    sources = [source(symbols[..., user], tags=tags[user]) for user in range(2)]
    sinks = through(block, [*sources, source(np.tile(PROBLEM.channel, (4, 1, 1)), 384)], 6 + references, flowgraph)
    samples = extract_payload(CONFIG, data(sinks).reshape(len(sinks), 4, -1)) * CONFIG.radiated_scale
    return np.moveaxis(samples, 0, -1), reports.values, sinks


def looped(scenario):
    with private_link(scenario) as private:
        loopback = Loopback(private)
        run_flowgraph(loopback, TIMEOUT_S)
    return loopback


def test_tags_change_one_users_terms_from_their_frame_on():
    symbols = np.concatenate([PROBLEM.symbols[:2], 3 * with_qam(PROBLEM, [0, 16]).symbols[2:]])
    changes = [tag(128, "snr_target_db", pmt.from_double(16)), tag(384, "noise_power_w", pmt.from_double(-1))]
    with pytest.warns(UserWarning, match="noise_power_w must be above 0"):
        _, reports, _ = precode(symbols, (changes, [tag(256, "qam_order", pmt.from_long(16))]))
    assert [report["status"] for report in reports] == ["met"] * 4
    assert [report["user_snr_db"][0] > 16 for report in reports] == [False, True, True, True]
    assert np.isfinite([report["user_gains"] for report in reports]).tolist() == [[0, 0], [0, 0], [0, 1], [0, 1]]


def test_a_user_who_is_given_up_is_named_once():
    flowgraph, block = gr.top_block(), SlpPrecoder(CONFIG, objective="error-rate", isl_db=-40)
    channels = np.tile(PROBLEM.channel * [[1], [0]], (4, 1, 1))
    with pytest.warns(UserWarning, match="user 1 was given up") as caught:
        through(
            block,
            [*(source(PROBLEM.symbols[..., user]) for user in range(2)), source(channels, 384)],
            6,
            flowgraph,
            100,
        )
    assert len(caught) == 1 and block.totals.users_given_up == {1: 4}


def test_each_look_has_its_reference_and_the_last_scans():
    samples, reports, sinks = precode(references=2, look_angle_deg=(-30, 0), scan_deg=(10, 45, -30))
    scanned = [10, 45, -30, 10]
    assert [report["look_angle_deg"] for report in reports] == [[-30, angle] for angle in scanned]
    assert [pmt.to_double(each.value) for each in sinks[7].tags() if str(each.key) == "look_angle_deg"] == scanned
    for frame, angle_deg in zip(samples, scanned, strict=True):
        for port, look_deg in ((6, -30), (7, angle_deg)):
            beam = toward(frame[..., :6], look_deg)
            np.testing.assert_allclose(np.fft.fft(frame[..., port], norm="ortho"), beam, atol=1e-4)
            assert isl_db_of(beam) <= -50


@pytest.mark.parametrize(
    "message",
    [
        pmt.init_f32vector(2, [1, 2]),
        pmt.to_pmt((1.0, 2.0)),
        pmt.cons(pmt.intern("key"), pmt.to_pmt([1, 2])),
        pmt.to_pmt({"x": [1, 2]}),
    ],
)
def test_a_control_port_takes_vectors(message):
    assert numbers_from_message(message, "x") == (1, 2)


def test_the_tracker_gives_each_target_a_look_and_keeps_it_there():
    flowgraph, tracker = gr.top_block(), TargetTracker(interval_s=0.01, max_misses=0, num_looks=3)
    looks = collect(flowgraph, tracker, "look_angle_deg")
    near, far, beside = Detection(10, 0, -30, 20), Detection(50, 0, 25, 30), Detection(80, 0, 26, 15)
    scenes = [[near, far]] * 3 + [[near, far, beside]] * 3 + [[near]]
    for index, scene in enumerate(scenes):
        tracker._post(pmt.intern("detections"), detections_message(0.01 * index, scene))
    with running(flowgraph, TIMEOUT_S):
        wait_for(lambda: len(looks.messages) == 5, "the looks")
    np.testing.assert_allclose(looks.values, [[25, -30, 25]] * 4 + [[-30, -30, -30]], atol=0.01)


def test_each_look_maps_its_own_target():
    changes = {"frames": 4, "goal.look_angle_deg": [10, -32], "targets.1.angle_deg": -32, "targets.1.rcs_dbsm": 36}
    by_look = looped(DEMO.changed(changes | {"frame.num_users": 2})).summary()["detections_by_look"]
    assert [round(each[0]["range_m"]) for each in by_look] == [78, 195]


def test_the_slicer_counts_the_errors_that_the_precoder_expects_of_qam():
    changes = {"frames": 40, "frame.num_users": 2, "frame.qam_order": [16, 0], "solver.objective": "error-rate"}
    loopback = looped(DEMO.changed(changes | {"goal.noise_power_w": [2.5e-9, 1e-8], "solver.isl_db": -40}))
    result = loopback.summary()
    assert (
        result["symbol_error_rate"] == pytest.approx(result["expected_error_rate"], rel=0.3)
        and min(result["symbol_errors"]) > 10
    )


def test_the_source_changes_the_modulation_of_the_whole_chain(monkeypatch):
    process = SymbolSource.process

    def switching(block, inputs, count):
        block.cut_batch(1)
        block.set_modulation(*[(4, 0), ((8, 2), 0), (4, (16, 64))][block.frames_done % 3])
        return process(block, inputs, 1)

    monkeypatch.setattr(SymbolSource, "process", switching)
    loopback = looped(
        DEMO.changed({"frames": 9, "frame.num_users": 2, "goal.noise_power_w": 1e-13, "goal.snr_target_db": 35})
    )
    assert loopback.slicer.symbols == 9 * 512 and not loopback.slicer.errors.any()
    assert [str(each) for each in loopback.precoder.config.constellations] == ["16-QAM", "64-QAM"]


@pytest.mark.parametrize("is_changed_later", [False, True])
def test_the_link_carries_each_users_own_modulation(is_changed_later):
    changes = {"frames": 10**9, "frame.num_users": 2, "solver.objective": "error-rate", "link.fec": is_changed_later}
    with private_link(
        IMPAIRED_LINK.changed(changes | ({} if is_changed_later else {"frame.qam_order": [16, 0]}))
    ) as scenario:
        loopback = Loopback(scenario)
        with running(loopback, TIMEOUT_S):
            if is_changed_later:
                wait_for(lambda: loopback.users[0].checker.good, "a packet")
                loopback.precoder.set_modulation(4, (16, 0))
                loopback.users[0].receiver.set_modulation(qam_order=16)
            before = [user.checker.good for user in loopback.users]
            wait_for(lambda: loopback.users[1].checker.good > before[1] + 60, "packets")
    first, second = (user.checker.good - count for user, count in zip(loopback.users, before, strict=True))
    assert first > 1.3 * second and not any(user.checker.corrupt for user in loopback.users)


@pytest.mark.parametrize("window, dc_null", [("hann", True), ("blackmanharris", False)])
def test_a_zone_in_metres_allows_for_the_window_and_an_empty_dc(window, dc_null):
    changes = {
        "frames": 2,
        "frame.num_symbols": 64,
        "frame.dc_null": dc_null,
        "frame.guard_carriers": [6, 5],
        "solver.leakage_db": -35,
    }
    still = [{"range_m": 215, "angle_deg": -21, "rcs_dbsm": 70}, {"range_m": 243, "angle_deg": 3, "rcs_dbsm": 65}]
    weak = {"range_m": 230, "velocity_mps": 95, "rcs_dbsm": 15}
    loopback = looped(CLUTTERED.changed(changes | {"radar.window": window, "targets": [*still, weak]}))
    radar_map = loopback.range_doppler.latest
    ((lowest_m, highest_m),) = radar_map.clean_ranges_m
    assert radar_map.zone_m == pytest.approx(60) and 165 < lowest_m < 195 and 265 < highest_m < 300
    floor_db = np.median(radar_map.relative_db, axis=0)
    assert floor_db[19:28].max() < -65 and floor_db[40:].min() > -50
    assert any(abs(each.velocity_mps - 95) < 10 and abs(each.range_m - 230) < 10 for each in loopback.detections())


@pytest.mark.parametrize("objective, expected_db", [("margin", 0), ("error-rate", -10)])
def test_the_error_rate_objective_counts_a_users_estimation_error(objective, expected_db):
    def gain_db(error_power):
        block = LinkTransmitter(config, options=SolverOptions(objective=objective))
        block.users.update([ChannelReport(0, 1, np.ones((32, 6)), 1.0, error_power)], 0)
        return 20 * np.log10(np.abs(block._maker._plan().plan.channel).max())

    config = FrameConfig(layout="link", num_users=1)
    assert gain_db(9.0) - gain_db(0.0) == pytest.approx(expected_db)


def test_a_restart_forgets_a_tagged_modulation():
    flowgraph, block = gr.top_block(), SlpPrecoder(CONFIG, isl_db=-40)
    symbols = with_qam(PROBLEM, [0, 16]).symbols[0]
    sources = [source(symbols[..., 0]), source(symbols[..., 1], tags=[tag(0, "qam_order", pmt.from_long(16))])]
    through(block, [*sources, source(PROBLEM.channel, 384)], 6, flowgraph)
    assert block.config != CONFIG
    run_flowgraph(flowgraph, TIMEOUT_S)
    assert block.config == CONFIG
