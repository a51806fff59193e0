"""The apps, with the first release's scenarios on the emulated radio."""

import json
import signal
import socket

import numpy as np
import pytest

from gr_slpisac.blocks import running
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.flowgraphs.rehearsal import with_reference_only
from gr_slpisac.radio import EmulatedRadio, bring_up
from gr_slpisac.radio.probing import calibrate
from gr_slpisac.scenario import load_scenario
from support import (
    RELEASED,
    ROOT,
    TIMEOUT_S,
    free_port,
    problem_arrays,
    random_problem,
    slpisac,
    slpisac_json,
    start_python,
    wait_for,
)

X310, N310, B210 = (RELEASED / f"{name}.toml" for name in ("x310_6x4", "n310_4x2", "b210_2x1"))


def base_station(scenario, *arguments):
    return slpisac_json("base-station", scenario, "--radio", "emulated", *arguments)


def is_right(detections, range_bin_m=15):
    found = np.array(sorted((each["range_m"], each["angle_deg"]) for each in detections))
    return found.shape == (2, 2) and (np.abs(found - [(30, -20), (112, 10)]) < [0.1 * range_bin_m, 1]).all()


@pytest.mark.slow
def test_three_x310s_calibrate_serve_sense_and_recover(tmp_path):
    log = tmp_path / "found.jsonl"
    result = base_station(
        X310,
        "--frames",
        90,
        "--inject-overflow",
        50,
        "--inject-late",
        70,
        "--set=radar.max_load=1",
        "--detections",
        log,
    )
    assert result["loop_delay_samples"] == pytest.approx(165.4, abs=0.3)
    assert is_right(result["detections"]) and result["radiated_isl_db"] <= -35
    assert (result["frames"], result["frames_discarded"], result["overflows"]) == (90, 1, 1)
    assert (result["frames_aligned"], result["frames_not_radiated"]) == (89 - result["late"], result["late"])
    assert result["late"] >= 1 and result["packets_corrupt"] == 0
    # A lost burst costs each user up to three packets, and a gap in its stream as many.
    assert result["packets_delivered"] >= result["packets_sent"] - 12 * (result["late"] + 1) > 100
    intervals = {}
    for row in map(json.loads, log.read_text().splitlines()):
        intervals.setdefault(row["time_s"], []).append(row)
    assert len(intervals) == 89 - result["late"]
    # Only the faulty bursts themselves are missing. A few of the others may stray by noise alone.
    assert np.mean([is_right(rows) for rows in intervals.values()]) > 0.95


def test_without_calibration_it_is_visibly_bad():
    result = base_station(X310, "--frames", 8, "--no-calibration")
    assert result["frames_not_estimated"] > 0
    assert result["radiated_isl_db"] > -10 and not is_right(result["detections"])


@pytest.mark.parametrize(
    "delay, reference",
    [(0.3, {"range_m": 50, "angle_deg": 25}), (165.4, {"cable_length_m": 3}), (871.75, {"range_m": 12})],
)
def test_calibration_recovers_the_delay_and_every_chain(delay, reference):
    changes = {
        "calibration": {**reference, "bursts": 4},
        "radio.emulated_loop_delay_samples": delay,
        "impairments.antenna_delay_samples": 2,
    }
    with private_link(with_reference_only(load_scenario(N310, changes))) as scenario:
        radio = EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        calibration = calibrate(scenario, (radio.sink, radio.source))
    true = radio.device.chains
    assert calibration.loop_delay_samples == pytest.approx(
        delay + np.mean(true["tx"].delay_samples) + np.mean(true["rx"].delay_samples), abs=0.01
    )
    for side, measured in (("tx", calibration.tx), ("rx", calibration.rx)):
        # The gains are those at the carrier, where each chain's ripple counts too.
        ratios = measured.response(64)[0] / true[side].response(64)[0]
        np.testing.assert_allclose(ratios, ratios.mean(), rtol=0.01)
        np.testing.assert_allclose(
            measured.delay_samples, true[side].delay_samples - np.mean(true[side].delay_samples), atol=0.01
        )


@pytest.mark.parametrize(
    "changes, message",
    [({"targets": [], "calibration.rcs_dbsm": -70}, "no echo"), ({"radio.rx_gain_db": 60}, "clipped")],
)
def test_a_calibration_that_cannot_be_trusted_is_refused(changes, message):
    with private_link(load_scenario(B210, {**changes, "calibration.bursts": 2})) as scenario:
        radio = EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        with pytest.raises(InputError, match=message):
            calibrate(scenario, (radio.sink, radio.source))


@pytest.mark.slow
def test_a_saved_calibration_serves_replayed_frames_in_continuous_mode(tmp_path):
    calibration, problem, frames = (tmp_path / name for name in ("c.json", "p.npz", "f.npz"))
    assert slpisac("calibrate", B210, "--radio", "emulated", "--cable-length-m", 2, "-o", calibration).returncode == 0
    np.savez(
        problem, **problem_arrays(random_problem(0, 2, 1, 64, distance_m=10, active=load_scenario(B210).frame.active))
    )
    assert slpisac("design", problem, "-o", frames, "--frames", 3, "--isl-db=-20", "--leakage-db=-25").returncode == 0
    result = base_station(
        B210, "--calibration", calibration, "--replay", frames, "--frames", 60, "--set", "radio.mode=continuous"
    )
    assert result["frames"] == result["frames_aligned"] == 64
    assert min(abs(each["range_m"] - 30) + abs(each["angle_deg"] + 20) for each in result["detections"]) < 1
    for change, message in (("frame.sample_rate_hz=3.84e6", "sample rate"), ("radio.tx_channels=[1,0]", "channel map")):
        refused = slpisac("base-station", B210, "--radio", "emulated", "--calibration", calibration, "--set", change)
        assert refused.returncode == 2 and message in refused.stderr


def test_datagrams_go_from_the_base_station_app_to_the_user_app(tmp_path):
    common = [
        B210,
        "--radio",
        "emulated",
        f"--set=link.endpoint=ipc://{tmp_path}/f",
        f"--set=radio.emulated_air=ipc://{tmp_path}/a",
    ]
    common += ["--set=link.test_packet_bytes=0", "--set=link.fec=true", "--json"]
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", 0))
        ours.settimeout(0.3)
        port = free_port(socket.SOCK_DGRAM)
        apps = [
            start_python(ROOT / "apps" / "base_station.py", *common, "--external-users", "--udp-port", port),
            start_python(ROOT / "apps" / "user.py", *common, "--udp-port", ours.getsockname()[1]),
        ]

        def echoed():
            ours.sendto(b"hello", ("127.0.0.1", port))
            try:
                return ours.recv(99)
            except TimeoutError:
                return None

        try:
            assert wait_for(echoed, "the datagram") == b"hello"
        finally:
            for app in apps:
                app.send_signal(signal.SIGINT)
            printed = [app.communicate(timeout=30) for app in apps]
    assert [app.returncode for app in apps] == [0, 0], printed
    assert json.loads(printed[0][0])["packets_sent"] >= json.loads(printed[1][0])["packets_delivered"] >= 1


@pytest.mark.slow
def test_killing_and_restarting_one_user_disturbs_no_other():
    with private_link(
        load_scenario(N310, {"link.stale_frames": 40, "link.fec": True, "radar.max_targets": 1})
    ) as scenario:
        sockets = [
            f"--set=link.endpoint={scenario.link.endpoint}",
            f"--set=radio.emulated_air={scenario.radio.emulated_air}",
        ]

        def start(user):
            return start_python(
                ROOT / "apps" / "user.py",
                N310,
                "--radio",
                "emulated",
                "--user",
                user,
                "--set=link.fec=true",
                "--json",
                *sockets,
            )

        users, radio = [start(0), start(1)], EmulatedRadio(scenario)
        bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
        station = BaseStation(scenario, (radio.sink, radio.source))
        table, framers = station.transmitter.users, station.transmitter.framers
        try:
            with running(station, TIMEOUT_S):
                wait_for(lambda: min(framer.sent for framer in framers) > 20, "both users")
                users[1].kill()
                users[1].communicate()
                wait_for(lambda: not table.served[1], "the drop")
                users[1], before = start(1), framers[1].sent
                wait_for(lambda: framers[1].sent > before + 50, "the return")
        finally:
            for user in users:
                user.terminate()
            steady, returned = (json.loads(user.communicate(timeout=30)[0]) for user in users)
    assert (table.joins.tolist(), table.drops[0]) == ([1, 2], 0)
    assert steady["packets_missed"] <= 2 * station.monitor.counts["late"] and steady["packets_delivered"] > 70
    assert returned["packets_delivered"] > 10 and steady["packets_corrupt"] == returned["packets_corrupt"] == 0
