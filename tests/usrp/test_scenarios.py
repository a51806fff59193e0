"""Each shipped radio, from calibration to delivered packets and a found walker, through the real gr-uhd."""

import json
import re

import pytest

from gr_slpisac.scenario import load_scenario
from qt_support import QT_RUNNER, searching_every_interval
from support import ROOT, compile_flowgraph, needs_xvfb, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

# The mock's clock runs this slowly, so that a busy host keeps up.
SPEEDS = {"b210_2x1": 0.2, "n310_4x2": 0.15, "x310_6x4": 0.1}
FLOWGRAPHS = {"b210_2x1": "b210", "n310_4x2": "n310", "x310_6x4": "usrp"}
WALKER = "target_m=6,target_mps=0.9,target_deg=-17"


def calibrated(lab):
    result = lab.slpisac("calibrate", "", "-o", "lab.json", "--set=calibration.bursts=16").json()
    assert result["room"] and result["loop_delay_samples"] == pytest.approx(71.3, abs=0.02)
    return "lab.json"


def users_devices(lab):
    scenario = load_scenario(lab.scenario)
    sizes = (scenario.frame.num_antennas, scenario.frame.sample_rate_hz, SPEEDS[lab.scenario])
    return [lab.user_device(angle_deg, *sizes) for angle_deg in scenario.fading.angles_deg]


@pytest.mark.parametrize(
    ("name", "envelope"), [*((name, "peak-limited") for name in SPEEDS), ("b210_2x1", "constant-modulus")]
)
def test_the_commands_calibrate_deliver_and_find_the_walker(name, envelope, lab_of):
    lab = lab_of(name)
    calibration = calibrated(lab)
    users = [lab.start_slpisac("user", device, "--user", user) for user, device in enumerate(users_devices(lab))]
    wait_for(lambda: len(lab.happened("rx_start", "users_log")) == len(users), "the users to listen")

    mock = f"{WALKER},speed={SPEEDS[name]},overflow_every_s=0.45"
    options = ["--calibration", calibration, "--frames=160", "--set=radar.max_load=1", "--detections=found.jsonl"]
    station = lab.slpisac("base-station", mock, *options, f'--set=solver.envelope="{envelope}"').json()
    heard = [lab.finish(user, stop=True).json() for user in users]

    assert station["calibration_state"] == "trusted" and station["overflows"] >= 1
    assert all(user["packets_delivered"] > 20 and user["packets_corrupt"] == 0 for user in heard), heard
    found = [json.loads(line) for line in (lab.folder / "found.jsonl").read_text().splitlines()]
    # One in each interval, before the overflows and after. It set out 0.13 s before the first burst.
    assert len(found) == station["intervals"] >= 2
    for walker in found:
        assert walker["range_m"] == pytest.approx(6 + 0.9 * (0.13 + walker["time_s"]), abs=0.3)
        assert walker["velocity_mps"] == pytest.approx(0.9, abs=0.03)
        assert walker["angle_deg"] == pytest.approx(-17, abs=0.5)


@needs_xvfb
@pytest.mark.parametrize("name", SPEEDS)
def test_the_shipped_flowgraphs_do_so_too(name, lab_of):
    lab = lab_of(name)
    apps = ROOT / "apps"
    station = searching_every_interval(apps / f"base_station_{FLOWGRAPHS[name]}.grc", lab.folder)
    station = compile_flowgraph(station, lab.folder)
    user = compile_flowgraph(apps / f"user_{FLOWGRAPHS[name]}.grc", lab.folder)
    calibration = calibrated(lab)
    listener = lab.start(
        user, f"--device={users_devices(lab)[0]}", "--frequency-hz=5.8e9", f"--endpoint={lab.endpoint}"
    )

    arguments = {"frequency_hz": 5.8e9, "calibration": calibration, "endpoint": lab.endpoint}
    arguments["device"] = lab.device(f"{WALKER},speed={SPEEDS[name]}")
    is_done = (
        "flowgraph.transmitter.links[0]['packets_acknowledged'] > 20 and 'trusted' in rows.get('Calibration', '') "
        "and [round(each.angle_deg) for each in flowgraph.tracker.tracks] == [-17]"
    )
    runner = lab.start("-c", QT_RUNNER, station, is_done, json.dumps(arguments), prefix=["xvfb-run", "-a"])
    shown = lab.finish(runner)
    printed = lab.finish(listener, stop=True).out

    assert shown.code == 0, shown.err[-3000:]
    rows = json.loads(shown.out.splitlines()[-1])
    assert "trusted" in rows["Calibration"] and len(rows["tracks"]) == 1 and rows["tracks"][0] > 6, shown.err[-3000:]
    good, corrupt = map(int, re.search(r"Packets: (\d+) good, (\d+)", printed).groups())
    assert good > 20 and corrupt == 0
    # The flowgraph's own device arguments give the transport a tenth of a second.
    assert int(re.search(r"samples=(\d+)", lab.happened("transport")[0])[1]) > 0.1 * 7.68e6
