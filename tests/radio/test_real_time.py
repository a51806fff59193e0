"""The emulated radio on the wall clock. Nothing here asks that this machine keeps up."""

import json
import math
import threading
import time
import types

import numpy as np
import pytest
from gnuradio import uhd

from gr_slpisac import turns
from gr_slpisac.blocks import UserReceiver, running
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.cli.main import main
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.flowgraphs import timing
from gr_slpisac.link import Receiver
from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.radar.search_process import SearchProcess
from gr_slpisac.radio import BurstScheduler, EmulatedUserSource, bring_up_user, device_clock
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.emulator.real_time import RealTimeDevice
from gr_slpisac.radio.emulator.sink import EmulatedSink
from gr_slpisac.radio.lead import Lead
from gr_slpisac.radio.protocol import StandIn
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames
from support import ROOT, wait_for

B210 = ROOT / "examples/scenarios/b210_2x1.toml"
FLAWLESS = {f"hardware.{name}": 0 for name in ("jitter_deg", "wander_deg", "drift_deg_per_min")}
FLAWLESS |= {"hardware.carrier_leakage_dbc": -200, "hardware.iq_image_dbc": -200}


def frames_of(config, count=1):
    spectra = complex_noise(np.random.default_rng(0), (count, 16, config.num_carriers, config.num_antennas), 0.05)
    return assemble_frames(config, np.fft.ifft(spectra * config.active[:, None], axis=2, norm="ortho")).astype("F")


def at_their_gains(device):
    for name, side in device.sides.items():
        side.gain_db = getattr(device.scenario.radio, f"{name}_gain_db")
    return device


@pytest.mark.parametrize("rx_fraction", [0, 0.75])
def test_prepared_echoes_are_the_full_emulators_without_its_flaws(rx_fraction):
    target = {"range_m": 30, "velocity_mps": 1.0, "angle_deg": 25, "rcs_dbsm": 45}
    scenario = load_scenario(B210, {**FLAWLESS, "targets": [target]})
    burst, heard = np.pad(frames_of(scenario.frame)[:, 0], ((0, 0), (256, 256))), []
    for device in map(at_their_gains, (EmulatedDevice(scenario), RealTimeDevice(scenario))):
        start = device.start_receiving()
        device.set_rx_fraction(rx_fraction)
        for time_samples in (start, start + 100_000):
            device.transmit(time_samples, burst)
        if not device.clock_waits:
            device.work_out_echoes()
        device.lose_samples(100_000)
        heard.append(device.receive(3000))
        device.stop_receiving()
    assert np.sum(np.abs(heard[1] - heard[0]) ** 2) < 1e-3 * np.sum(np.abs(heard[0]) ** 2)


def test_prepared_reports_are_as_strong_and_as_noisy_as_a_receivers():
    scenario = load_scenario(B210, {**FLAWLESS, "fading.doppler_hz": 0})
    device, receiver, found = at_their_gains(EmulatedDevice(scenario)), Receiver(scenario.frame, 0), []
    for number, frame in enumerate(frames_of(scenario.frame, 20).swapaxes(0, 1)):
        device.transmit(4000 * number, frame)
        found += receiver.push(device.downlink.read(0, 4000 * number + 4000))
    sending = device.sides["tx"]
    prepared = PreparedReports(scenario, sending.chains.response(64) * sending.amplitude)
    real, (first,), (second,) = found[-1].report, prepared.reports(0, 0), prepared.reports(1, 0)
    assert np.sum(np.abs(first.channel) ** 2) == pytest.approx(
        np.sum(np.abs(real.channel) ** 2) / real.noise_power, 0.3
    )
    assert first.error_power == pytest.approx(real.error_power / real.noise_power, 0.2)
    assert np.sum(np.abs(first.channel - second.channel) ** 2) / 52 / 2 == pytest.approx(first.error_power, 0.5)


def test_a_base_station_accounts_for_every_frame_and_claims_no_delivery(monkeypatch, capsys):
    process = BurstScheduler.process

    def stalling_once(scheduler, inputs, count):
        if scheduler.frames_done >= 100 and not stalls:
            stalls.append(time.sleep(0.2))
        return process(scheduler, inputs, count)

    stalls = []
    monkeypatch.setattr(BurstScheduler, "process", stalling_once)
    flags = ["--radio=emulated", "--real-time", "--no-calibration", "--frames=150", "--json"]
    with pytest.warns(UserWarning, match="Calibration: none"):
        assert main(["base-station", str(B210), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["frames"] == result["frames_aligned"] + result["frames_discarded"] == 150
    assert result["user_joins"][0] >= 1 and result["packets_sent"] > 0
    # The stall lasts 40 slots, and at most 17 of them were in hand. A busy machine only skips more.
    skipped = result["skipped_slots"]
    assert skipped >= 23 and result["skipped_share"] == skipped / (skipped + 150)
    assert result["links"][0]["delivery"] is None and "radiated_isl_db" not in result


@pytest.mark.parametrize("flags", [["--device=x"], ["--radio=emulated", "--inject-drift=5"]])
def test_real_time_is_refused_where_it_cannot_act(flags, capsys):
    assert main(["base-station", str(B210), "--real-time", *flags]) == 2
    assert "time" in capsys.readouterr().err


def test_a_user_that_is_held_up_counts_the_overflow_and_goes_on():
    scenario, flowgraph = load_scenario(B210, {"radio.emulated_real_time": True}), gr.top_block()
    source = EmulatedUserSource(scenario.radio, 0, scenario=scenario)
    bring_up_user(source, scenario.frame, scenario.radio)
    receiver = UserReceiver(scenario.frame, 0, scenario.link, sends_feedback=False)
    # The buffers hold 0.27 s.
    receiver.observer = lambda frame: time.sleep(0.4 * (receiver.frames == 50))
    flowgraph.connect(source, receiver)
    with running(flowgraph, 60) as ended:
        while receiver.frames < 300 and not ended.wait(0.02):
            pass
    result = receiver.summary()
    assert result["overflows"] >= 1 and result["blocks_decoded"] > 150 and result["packets_delivered"] > 300


@pytest.mark.parametrize(("pace", "waits", "most_reads"), [(1, False, 60), (0.9, False, 0), (1, True, 0)])
def test_device_time_is_polled_only_if_it_does_not_keep_pace(pace, waits, most_reads, monkeypatch):
    host, reads = types.SimpleNamespace(s=100.0), []
    monkeypatch.setattr(device_clock, "time", types.SimpleNamespace(monotonic=lambda: host.s))
    usrp = StandIn()
    usrp.radio = types.SimpleNamespace(clock_waits=waits)
    usrp.get_time_now = lambda _: reads.append(0) or uhd.time_spec(pace * host.s)
    clock = device_clock.DeviceClock(usrp, 1e6)
    for _ in range(3000):
        host.s += 0.001
        assert abs(clock.now() - 1e6 * pace * host.s) <= 2
    assert len(reads) <= most_reads if most_reads else len(reads) == 3000


def test_a_stall_lengthens_the_lead_for_long_and_costs_no_more_slots():
    lead = Lead(50_000, 1e6, adapts=True)
    for skipped in [0] * 300 + [6000] + [0] * 1000:
        lead.after_burst(skipped)
    # The shortest lead, and twice the stall, of which each burst since has forgotten 0.05%.
    assert lead.samples == round(4000 + 2 * 6000 * 0.9995**1001) and lead.least == 2000


def test_bench_finds_the_period_and_the_rate_that_hold(monkeypatch, capsys):
    def on_a_machine_that_needs_2_ms(scenario, seconds, stalls=False):
        is_bursting = scenario.radio.mode == "burst"
        period_s = scenario.radio.burst_period_s if is_bursting else 1760 / scenario.frame.sample_rate_hz
        skipped = max(1 - period_s / 0.002, 0)
        return timing.Timing(period_s, {"Link Transmitter": 0.001}, skipped, skipped, 0.1)

    monkeypatch.setattr(timing, "time_base_station", on_a_machine_that_needs_2_ms)
    flags = ["--frames=3", "--seconds=1", "--set=frame.num_symbols=16", "--set=radio.burst_period_s=0.005"]
    assert main(["bench", str(B210), *flags, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 0.002 <= result["shortest_period_s"] < 0.0025 and 0.7e6 < result["sustained_sample_rate_hz"] <= 0.88e6
    assert main(["bench", str(B210), *flags]) == 0
    assert "holds a frame every 5 ms" in capsys.readouterr().out


def test_a_period_at_which_bursts_are_late_does_not_hold(monkeypatch):
    send = EmulatedSink._send
    monkeypatch.setattr(
        EmulatedSink, "_send", lambda sink, burst: (sink.late_bursts.add(sink.bursts), send(sink, burst))
    )
    with timing._station(load_scenario(B210, {"calibration": {}})) as (station, _), running(station, 60):
        wait_for(lambda: station.monitor.counts["late"] >= 10, "late bursts")
        tally = timing._Tally.of(station)
    assert tally.lost >= tally.skipped + 10
    assert not timing.Timing(0.005, {}, skipped=0, lost=0.02).holds and timing.Timing(0.005, {}, 0, 0.009).holds


def test_a_timed_run_names_each_block(monkeypatch):
    monkeypatch.setattr(timing, "_SETTLING_S", 0)
    measured = timing.time_base_station(load_scenario(B210, {"calibration": {}}), 0.6)
    assert {"Link Transmitter", "Echo Aligner", "Stand-in radio"} <= set(measured.cpu_s)
    assert measured.frame_period_s == pytest.approx(0.008) and math.isnan(measured.recovery_s)


def test_another_process_finds_the_same_targets_and_its_failure_loses_none():
    config = FrameConfig(2, 1, num_rx_antennas=2)
    sent = frames_of(config, 4)
    heard = EchoSimulator(config, (Target(5.2, 30, 20, 20),), Scene(1e-12)).receive(sent)
    integrator, process = Integrator(config, RadarSettings(integrate_frames=4)), SearchProcess()
    (interval,) = integrator.collect_all(sent.swapaxes(0, 1), heard.swapaxes(0, 1), range(0, 2560, 640))
    expected, remote = interval.search(), process.search(interval)
    assert remote.detections == expected.detections and remote.detections[0].range_m == pytest.approx(5.2, abs=0.05)
    np.testing.assert_array_equal(remote.range_angle()[1], expected.range_angle()[1])
    assert process.cpu_s > 0
    process._child.kill()
    with pytest.warns(UserWarning, match="search process failed"):
        assert process.search(interval).detections == expected.detections
    process.close()


def test_a_thread_that_keeps_its_turn_hangs_no_other():
    def work():
        with turns.taking_turn(), turns.outside_turn():
            done.append(True)

    done, other = [], threading.Thread(target=work)
    with turns.taking_turn():
        other.start()
        other.join(30)
    assert done and not turns._turn.locked() and not turns._gate.locked()
