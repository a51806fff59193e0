"""One radio as a whole testbed: experiments through UHD's Python package, and a live user on a spare channel."""

import importlib.util
import json
import re

import pytest

from support import compile_flowgraph, slpisac

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
needs_pyuhd = pytest.mark.skipif(not importlib.util.find_spec("uhd"), reason="UHD's Python package is not installed")

# The mock's clock runs this slowly, so that a busy host keeps up.
SPEEDS = {"b210_one_radio": 0.1, "n310_wideband": 0.04}
WALKER = "target_m=6,target_mps=0.9,target_deg=-17"


def experiment(lab, faults, *options):
    return lab.slpisac("experiment", f"{WALKER},speed={SPEEDS[lab.scenario]},{faults}", "--bursts=16", *options)


@needs_pyuhd
@pytest.mark.parametrize("name", SPEEDS)
def test_an_experiment_delivers_finds_the_walker_and_leaves_late_bursts_out(name, lab_of):
    lab = lab_of(name)
    result = experiment(lab, "late_every=23").json()

    assert "the room confirms its phases" in result["calibration"] and not lab.happened("lost_command")
    assert result["events"]["late"] >= 3 and result["bursts_left_out"] >= 1
    for method in result["methods"]:
        (walker,) = method["detections"]
        # It set out with the calibration, some 1 s before.
        assert 6.3 < walker["range_m"] < 9
        assert walker["velocity_mps"] == pytest.approx(0.9, abs=0.05)
        assert walker["angle_deg"] == pytest.approx(-17, abs=1)
        for user in method["users"]:
            assert user["packets_delivered"] >= 0.9 * user["packets_sent"] * user["frames"] / 16 > 50
    assert sum(16 - method["users"][0]["frames"] for method in result["methods"]) == result["bursts_left_out"]


@needs_pyuhd
def test_a_train_that_loses_much_is_sent_again_and_then_reported(lab_of):
    lab = lab_of("b210_one_radio")
    result = experiment(lab, "late_every=3", "--no-calibration", "--against=none").json(exit_code=3)
    # Twice more, for the sounding and for the data.
    assert result["events"]["retries"] == 4
    assert "bursts were late, short or not heard" in result["troubles"][0]
    assert result["packets_delivered"] > 0 and "leakage" in result["range_zero"]


@needs_pyuhd
def test_captures_that_overflow_are_counted_and_a_missing_channel_is_named(lab_of):
    lab = lab_of("b210_one_radio")
    result = experiment(lab, "num_recv_frames=1", "--no-calibration", "--against=none", "--bursts=2").json(exit_code=3)
    assert result["events"]["overflows"] == len(lab.happened("overflow")) > 0

    refused = experiment(lab, "", "--set=radio.user_channels=[2]")
    assert refused.code == 2 and "RX channel 2 is needed, and the radio has 0 to 1" in refused.err


def test_the_live_base_station_and_its_flowgraph_serve_a_user_on_the_spare_channel(lab_of):
    lab = lab_of("b210_one_radio")
    narrow = ["--set=frame.sample_rate_hz=7.68e6", "--set=radar.integrate_frames=32"]
    lab.slpisac("calibrate", "", "-o", "lab.json", "--set=calibration.bursts=16", *narrow).json()
    # One process holds both ends of the link, so the mock's clock runs slower still.
    options = ["--calibration=lab.json", "--frames=64", "--detections=found.jsonl"]
    result = lab.slpisac("base-station", f"{WALKER},speed=0.03", *options, *narrow).json()
    assert result["packets_delivered"] > 100 and result["packets_corrupt"] == 0
    # A busy host skips slots, so which intervals are full enough is not fixed.
    found = [json.loads(line)["angle_deg"] for line in (lab.folder / "found.jsonl").read_text().splitlines()]
    assert found and found == pytest.approx([-17] * len(found), abs=1.5)

    options = ["--kind=base-station", "--radio=usrp", "--headless", "--calibration=lab.json", "-o", "one.grc"]
    assert slpisac("flowgraph", "b210_one_radio", *options, *narrow, cwd=lab.folder).returncode == 0
    script = compile_flowgraph(lab.folder / "one.grc", lab.folder)
    arguments = [
        f"--device={lab.device('speed=0.1')}",
        "--frequency-hz=5.8e9",
        f"--endpoint={lab.endpoint}",
        "--frames=96",
    ]
    printed = lab.finish(lab.start(script, *arguments)).out
    good, corrupt = map(int, re.search(r"Packets of user 0: (\d+) good, (\d+)", printed).groups())
    assert good > 100 and corrupt == 0
