"""What a real radio does that would stop a first lab, and what the product does about it."""

import dataclasses
import json

import numpy as np
import pytest
from gnuradio import uhd

from flowgraph_support import data, through
from gr_slpisac.blocks import FrameRepeater, run_flowgraph, running
from gr_slpisac.blocks.core.runtime import pmt, stock
from gr_slpisac.blocks.core.wiring import feed
from gr_slpisac.calibration import Calibration, phase_tracking
from gr_slpisac.cli.doctor import version_notes
from gr_slpisac.cli.main import main
from gr_slpisac.design import SolverOptions
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs import rehearsal
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.radio import BurstPlan, EmulatedRadio, aligner, bring_up
from gr_slpisac.radio.burst_loop import BurstLoop
from gr_slpisac.radio.device_clock import DeviceClock
from gr_slpisac.radio.lead import Lead
from gr_slpisac.radio.probing import calibrate, restore
from gr_slpisac.radio.usrp import source_reports_overflows
from gr_slpisac.scenario import load_scenario
from gr_slpisac.waveform import Chains, FrameConfig
from support import RELEASED, SCENARIOS, TIMEOUT_S, slpisac, slpisac_json, wait_for

B210, N310, X310 = (SCENARIOS / f"{name}.toml" for name in ("b210_2x1", "n310_4x2", "x310_6x4"))
QUICK = {"calibration.bursts": 8, "targets": [], "radio.lead_s": 0.02}


def switched_on(scenario, power_up=0):
    radio = EmulatedRadio(scenario, power_up=power_up)
    bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
    return radio, (radio.sink, radio.source)


def error_deg(calibration, radio, side):
    """The worst chain's phase error over the band, against the emulator's own chains."""
    active = radio.device.config.active
    ratios = (getattr(calibration, side).response(64) / radio.device.chains[side].response(64))[active]
    return np.abs(np.angle(ratios / ratios.mean(axis=1, keepdims=True), deg=True)).max()


@pytest.mark.parametrize(
    "path, changes, message",
    [
        (X310, {"radio.tx_antenna": "RX2"}, "no TX antenna 'RX2'"),
        (X310, {"radio.tx_gain_db": 40}, "gain of 31.5"),
        (X310, {"frame.sample_rate_hz": 7e6}, "granted"),
        (B210, {"frame.carrier_hz": 24e9}, "out of its range"),
        (B210, {"radio.tx_channels": [0, 2]}, "channels 0 to 1"),
        (B210, {"radio.emulated_boards": 2}, "cannot be combined"),
    ],
)
def test_a_named_model_refuses_what_the_real_one_would(path, changes, message):
    with pytest.raises(InputError, match=message):
        switched_on(load_scenario(path, changes))


def test_the_transmitters_digital_oscillator_stands_still():
    scenario = load_scenario(X310, {"frame.carrier_hz": 5.805e9})
    radio, (sink, source) = switched_on(scenario)
    assert not radio.device.sides["tx"].digital_hz.any()
    assert source.get_center_freq(0) == pytest.approx(sink.get_center_freq(0), abs=1e-3)
    sink.set_center_freq(uhd.tune_request(5.805e9), 0)
    assert abs(radio.device.sides["tx"].digital_hz[0]) > 100


def test_two_timed_tunes_at_one_instant_collide_in_the_command_queue():
    radio, (sink, source) = switched_on(load_scenario(X310))
    repeatable = radio.device.chains["rx"].phase_deg[0]
    when = sink.get_time_now(0) + uhd.time_spec(0.1)
    for block in (sink, source):
        block.set_command_time(when, 0)
        block.set_center_freq(uhd.tune_request(5.8e9), 0)
    assert abs(radio.device.chains["rx"].phase_deg[0] - repeatable) > 1


def test_an_old_source_has_no_port_for_overflows():
    assert [source_reports_overflows(each) for each in ("3.10.1.1", "3.10.5.1", "v3.10.12.0")] == [False, True, True]
    assert "async_msgs" not in pmt.write_string(EmulatedRadio(load_scenario(B210)).source.message_ports_out())


@pytest.mark.parametrize("asks", [True, False])
def test_only_a_new_time_tag_gets_past_the_stale_packet_of_a_restart(asks, monkeypatch):
    with private_link(load_scenario(RELEASED / "b210_2x1.toml", {"calibration.bursts": 4})) as scenario:
        usrp = switched_on(scenario)[1]
        calibration = dataclasses.replace(calibrate(scenario, usrp), room=None)
        if not asks:
            monkeypatch.setattr(aligner, "ask_for_time", lambda source_id: None)
        station = BaseStation(scenario.changed({"radar.max_load": 1}), usrp, calibration)
        with running(station, TIMEOUT_S):
            wait_for(lambda: station.estimator.latest or station.aligner.nitems_read(0) > 1e7, "an estimate")
    found = station.estimator.latest.detections if station.estimator.latest else []
    assert any(abs(each.range_m - 30) < 1 for each in found) == asks


def make_the_host_infinitely_fast(monkeypatch, radio, scheduler, bursts):
    """Device time then passes only while the scheduler sleeps for a slot, or the sink's FIFO holds it up."""
    sleep_until, wanted = DeviceClock.sleep_until, [0]

    def noting(clock, until, now, stopping):
        wanted[0] = until
        return sleep_until(clock, until, now, stopping)

    def is_behind():
        if not (scheduler.is_running or scheduler.has_finished) or radio.sink.bursts < scheduler.frames_done:
            return True
        if scheduler.frames_done == bursts or radio.device.now < wanted[0]:
            return False
        in_buffer = scheduler.nitems_written(0) - radio.sink.nitems_read(0)
        return in_buffer + scheduler.plan.sent_length < scheduler.max_output_buffer(0)

    monkeypatch.setattr(DeviceClock, "sleep_until", noting)
    radio.device.waits_for = is_behind


@pytest.mark.slow
def test_replay_at_full_rate_skips_no_slot_behind_a_finite_fifo(monkeypatch):
    changes = {"radio.mode": "continuous", "scene": {}, "targets": [], "hardware.underflow_probability": 0}
    with private_link(load_scenario(B210, changes | {"frame.num_symbols": 16})) as scenario:
        frames = FrameRepeater(
            scenario.frame, np.ones((16, 64, 2)), 100 * BurstPlan.of(scenario.frame, scenario.radio).frames
        )
        radio, usrp = switched_on(scenario)
        with pytest.warns(UserWarning, match="Calibration: none"):
            loop = BurstLoop("replay", scenario.frame, scenario.radio, frames, usrp)
            make_the_host_infinitely_fast(monkeypatch, radio, loop.scheduler, 100)
            feed(loop, loop.aligned, stock.null_sink(8))
            run_flowgraph(loop, TIMEOUT_S)
    counts = loop.monitor.summary()
    assert counts["skipped_slots"] == counts["late"] == 0 and loop.aligner.aligned == 100


def test_a_calibration_is_right_under_leakage_and_is_restored_without_a_reflector(tmp_path):
    with private_link(load_scenario(N310, {**QUICK, "scene.leakage_db": -40, "seed": 11})) as scenario:
        radio, usrp = switched_on(scenario)
        calibrate(scenario, usrp).save(tmp_path / "c.json")
        saved = Calibration.load(tmp_path / "c.json")
        assert saved.quality.error_db < -36 and max(error_deg(saved, radio, side) for side in ("tx", "rx")) < 3
        later, usrp = switched_on(scenario, power_up=1)
        restored = restore(scenario, usrp, saved)
        assert error_deg(saved, later, "tx") > 20 and max(error_deg(restored, later, side) for side in ("tx", "rx")) < 3
        with pytest.raises(InputError, match="holds no room"):
            restore(scenario, usrp, dataclasses.replace(saved, room=None))
        with pytest.raises(InputError, match="no longer fits"):
            restore(scenario, switched_on(scenario.changed({"seed": 12}))[1], saved)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"calibration.subtract_room": False}, "set calibration.subtract_room = true"),
        ({"calibration.rcs_dbsm": -70}, "no echo"),
        ({"hardware.drift_deg_per_min": 2e4}, "differ by|not from one place|no echo"),
    ],
)
def test_a_bad_calibration_is_refused_with_its_cause(changes, message):
    with private_link(load_scenario(N310, {**QUICK, **changes})) as scenario, pytest.raises(InputError, match=message):
        calibrate(scenario, switched_on(scenario)[1])


@pytest.mark.parametrize("path", [B210, N310, X310], ids=lambda path: path.stem)
def test_a_scenarios_commented_line_gives_the_papers_waveform(path, tmp_path):
    swapped = path.read_text().replace('envelope = "peak-limited"\n# ', "")
    (tmp_path / "paper.toml").write_text(swapped)
    shipped = load_scenario(path).solver
    assert shipped.limits_peak
    isl_db = -35 if path == B210 else -40
    expected = SolverOptions(objective="error-rate", isl_db=isl_db, leakage_db=-25)
    assert load_scenario(tmp_path / "paper.toml").solver == expected


@pytest.mark.slow
@pytest.mark.parametrize("envelope", ["peak-limited", "constant-modulus"])
def test_the_base_station_follows_drift_and_finds_the_walker_alone(envelope):
    faults = ["--inject-drift=5", "--inject-underflow=100", "--set=radar.max_load=1", "--set=calibration.bursts=16"]
    faults.append(f'--set=solver.envelope="{envelope}"')
    result = slpisac_json("base-station", B210, "--radio=emulated", "--frames=140", "--frequency-hz=5.805e9", *faults)
    assert result["calibration_state"] == "trusted" and result["phase_drift_deg"] == pytest.approx(5, abs=1)
    assert result["radiated_isl_db"] <= -30 and result["frames_not_radiated"] >= result["underflows"] >= 1
    assert result["frames_not_estimated"] == 0 and result["packets_delivered"] > 50 and result["packets_corrupt"] == 0
    (walker,) = result["detections"]
    # It set out from 6 m as the calibration began, 1.8 s before the last interval.
    assert walker["range_m"] == pytest.approx(8.2, abs=1.5) and walker["velocity_mps"] == pytest.approx(1.2, abs=0.3)
    assert -26 < result["stream_leakage_db"] < -18


@pytest.mark.slow
def test_a_calibration_of_another_room_is_refused_and_a_missing_one_is_named(tmp_path):
    common = [B210, "--radio=emulated", "--set=calibration.bursts=4", "--set=targets=[]"]
    assert slpisac("calibrate", *common, "-o", tmp_path / "c.json").returncode == 0
    moved = slpisac("base-station", *common, "--calibration", tmp_path / "c.json", "--frames=9", "--set=seed=4")
    assert moved.returncode == 2 and "calibrate again" in moved.stderr
    without = slpisac("base-station", *common, "--no-calibration", "--frames=9")
    assert "Calibration: none" in without.stderr and "most targets false" in without.stdout


def test_the_lead_shrinks_while_no_burst_is_late_and_then_keeps_clear():
    lead = Lead(50_000, 1e6, adapts=True)
    for _ in range(100):
        lead.after_burst(0)
    too_short = lead.samples
    lead.after_late()
    assert too_short < 12_000 and lead.samples == 2 * too_short
    for _ in range(500):
        lead.after_burst(0)
    assert 1.2 * too_short < lead.samples < 1.5 * too_short
    fixed = Lead(50_000, 1e6, adapts=False)
    fixed.after_burst(0)
    assert fixed.samples == 50_000


@pytest.mark.slow
def test_a_run_in_which_the_room_stops_confirming_the_phases_fails(monkeypatch, capsys):
    def move_the_antennas(radio, *_):
        other = EmulatedRadio(radio.device.scenario.changed({"seed": 99})).device._room
        radio.sink.observer = lambda number, *_: number == 10 and setattr(radio.device, "_room", other)

    monkeypatch.setattr(rehearsal, "inject_drift", move_the_antennas)
    monkeypatch.setattr(phase_tracking, "_FASTEST_DRIFT_DEG_PER_S", 20.0)
    quick = ["--set=calibration.bursts=8", "--set=targets=[]", "--inject-drift=1", "--json"]
    assert main(["base-station", str(B210), "--radio=emulated", "--frames=60", *quick]) == 3
    result = json.loads(capsys.readouterr().out)
    assert (result["calibration_state"], result["calibrated"]) == ("lost", False)


def test_replayed_frames_are_radiated_as_designed():
    config, rng = FrameConfig(2, 1, 64, 2, 16, num_rx_antennas=2), np.random.default_rng(0)
    chains = Chains((1.0, -1.0), (0.0, 70.0), (0.0, 1.0))
    calibration = Calibration(config.sample_rate_hz, config.carrier_hz, (0, 1), (0, 1), 0.0, chains, chains)
    designed = np.exp(2j * np.pi * rng.random((2, 64, 2)))
    sent = data(through(FrameRepeater(config, designed, 1, calibration=calibration), [], 2)).reshape(2, 2, 80)[..., 16:]
    radiated = [10 ** (1 / 20) * sent[0], 10 ** (-1 / 20) * np.exp(1j * np.radians(70)) * np.roll(sent[1], 1, axis=1)]
    np.testing.assert_allclose(np.stack(radiated, axis=-1), config.dac_amplitude * designed, atol=1e-5)


def test_the_doctor_knows_what_a_release_lacks():
    assert version_notes("3.10.5.1", "4.3.0.0") == [] and "async_msgs" in version_notes("3.10.1.1", "4.1.0.5")[0]
