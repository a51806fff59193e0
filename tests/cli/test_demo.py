"""The demo's radars, and cancellation in each command that makes a map."""

import json

import pytest

from gr_slpisac.cli.main import main
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.built_in import CLUTTERED
from support import SCENARIOS, compile_flowgraph, python

pytestmark = pytest.mark.timeout(120)

ZERO_FORCING = ["--set", "solver.method=zero-forcing", "--set", "goal.zone_m=0"]


@pytest.fixture
def slpisac_json(capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def has_the_drone(detections):
    return any(abs(each["range_m"] - 42.6) < 10 and abs(each["velocity_mps"] - 25.3) < 5 for each in detections)


def test_the_zone_finds_every_target_and_only_cancellation_also_finds_the_drone(slpisac_json, tmp_path):
    assert load_scenario(SCENARIOS / "cluttered.toml") == CLUTTERED
    radars = slpisac_json("demo", "--frames", 2, "--set", "seed=7", "--out", tmp_path)["radars"]
    assert radars["Clean zone"]["found"] == [2, 2, 2, 2, 2]
    assert radars["Clean zone"]["false_alarms"] == 0
    assert radars["Zero forcing, cancelled"]["found"][1:] == [2, 2, 2, 2]
    assert [radar["found"][-1] for radar in radars.values()] == [0, 0, 0, 2, 2]
    assert all(radar["found"][1] for radar in radars.values())
    assert (tmp_path / "demo.png").stat().st_size > 10_000


def test_a_frame_too_short_for_cancellation_is_refused_only_if_that_is_asked_for(slpisac_json, capsys):
    short = ["demo", "convoy", "--frames", "1", "--set", "frame.num_symbols=6"]
    assert len(slpisac_json(*short)["radars"]) == 4
    assert main([*short, "--cancel-dopplers", "1"]) == 2
    assert "needs frames of more than 6 OFDM symbols" in capsys.readouterr().err


def test_a_loopback_and_its_recording_show_the_drone_with_cancellation(slpisac_json, tmp_path):
    live = slpisac_json(
        "loopback", "cluttered", *ZERO_FORCING, "--frames", 2, "--cancel-dopplers", 3, "--record", tmp_path / "yard"
    )
    assert has_the_drone(live["detections"])
    flags = ["--scenario", "cluttered", "--max-targets", 1, "--cancel-dopplers", 3, "--out", tmp_path]
    assert has_the_drone(slpisac_json("radar", tmp_path / "yard", *flags)["map_detections"])
    assert (tmp_path / "cancelled.png").exists()


def test_a_generated_flowgraph_cancels(tmp_path):
    path = tmp_path / "yard.grc"
    flags = [*ZERO_FORCING, "--set", "radar.cancel_dopplers=3", "--headless", "-o", str(path)]
    assert main(["flowgraph", "cluttered", *flags]) == 0
    assert "Target (m, m/s): 39.0 23.4" in python(compile_flowgraph(path, tmp_path), "--frames", 2).stdout
