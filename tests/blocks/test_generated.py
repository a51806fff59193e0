"""Flowgraphs that `slpisac flowgraph` writes."""

import dataclasses
import json
import re
import runpy
import shutil

import numpy as np
import pytest
import yaml

from gr_slpisac.blocks.radar.status import RadioStatus
from gr_slpisac.cli.main import main
from gr_slpisac.companion import flowgraph_text
from gr_slpisac.files import flowgraph_file
from gr_slpisac.scenario import load_scenario
from support import RELEASED, ROOT, compile_flowgraph, python

WRITER = runpy.run_path(str(ROOT / "cmake" / "write_flowgraphs.py"))


def sized(antennas, users):
    values = {"frame.num_antennas": antennas, "frame.num_users": users, "fading.distances_m": [20] * users}
    return [f"--set={key}={value}" for key, value in values.items()]


@pytest.mark.parametrize("file", WRITER["RECIPES"])
def test_the_shipped_ones_are_current(file):
    assert yaml.safe_load((ROOT / file).read_text()) == yaml.safe_load(WRITER["text_of"](file)), (
        "run cmake/write_flowgraphs.py"
    )


@pytest.mark.slow
def test_a_loopback_of_another_size_runs(tmp_path):
    assert main(["flowgraph", "demo", *sized(8, 5), "--headless", "-o", str(tmp_path / "large.grc")]) == 0
    printed = python(compile_flowgraph(tmp_path / "large.grc", tmp_path), "--frames", 20).stdout
    figures = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-\d+)?", printed)]
    assert figures[0] < -55 and figures[1] == 20 and figures[2] < 1e-3 and figures[3:] == [78.1, 0, 195.2, -37.5]


def test_a_flowgraph_finds_its_files_from_anywhere_even_after_a_move(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lab = tmp_path / "project" / "lab"
    lab.mkdir(parents=True)
    shutil.copy(RELEASED / "e4433ba" / "steering.npz", lab)
    np.savez(lab / "h.npz", csi=np.ones((32, 1, 4)))
    frame = 'num_antennas = 4\nnum_rx_antennas = 2\nnum_users = 1\nsteering_file = "steering.npz"'
    (lab / "own.toml").write_text(f'frames = 2\n[frame]\n{frame}\n[fading]\nfile = "h.npz:csi"')
    assert main(["flowgraph", "project/lab/own.toml", "--headless", "-o", "project/graphs/own.grc"]) == 0
    graphs = (tmp_path / "project").rename(tmp_path / "moved") / "graphs"
    done = python(compile_flowgraph(graphs / "own.grc", graphs))
    assert "Frames: 2" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("kind", "names"), [("base-station", ["cal.json", "h.npz", "keys", "own.py:f"]), ("user", ["keys", "own.toml"])]
)
def test_every_file_of_a_station_is_found_by_a_script_in_another_folder(kind, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("cal.json", "h.npz", "keys", "own.py"):
        (tmp_path / name).touch()
    shutil.copy(ROOT / "examples" / "scenarios" / "b210_2x1.toml", "own.toml")
    changes = "radio.calibration=cal.json fading.file=h.npz link.keys=keys solver.method=own.py:f"
    options = [f"--set={each}" for each in (*changes.split(), "radio.emulated_real_time=true")]
    assert main(["flowgraph", "own.toml", "--kind", kind, *options, "-o", "graphs/own.grc"]) == 0
    blocks = yaml.safe_load((tmp_path / "graphs" / "own.grc").read_text())["blocks"]
    calls = [text for block in blocks for text in block["parameters"].values() if text.startswith("flowgraph_file(")]
    script = {"flowgraph_file": flowgraph_file, "__file__": "far/away/own.py"}
    assert sorted(eval(call, script) for call in calls) == [str(tmp_path / name) for name in names]


def test_a_link_loopback_delivers(tmp_path):
    assert main(["flowgraph", "lab", "--headless", "--set=link.adapt_rate=false", "-o", str(tmp_path / "lab.grc")]) == 0
    done = python(compile_flowgraph(tmp_path / "lab.grc", tmp_path), "--frames=70", f"--endpoint=ipc://{tmp_path}/f")
    counts = re.findall(r"(\d+) packets, (\d+) corrupt", done.stdout)
    assert counts and all(int(good) > 0 and corrupt == "0" for good, corrupt in counts), done.stderr


def test_a_base_station_has_the_scenarios_values_and_text_stays_text(tmp_path):
    text = 'frame\' + "${1/0}" \\ \n \N{DEGREE SIGN}'
    changes = {"radio.subdev": text, "link.keys": "radio", "goal.look_angle_deg": [5, -20], "scene.antenna_error_db": 1}
    changes["frame.num_symbols"] = 16
    scenario = load_scenario("b210_2x1", {**changes, "radio.mode": "continuous", "link.frames_per_plan": 1})
    (tmp_path / "mine.grc").write_text(flowgraph_text(scenario, "base-station", "mine", is_headless=True, source=text))
    compile_flowgraph(tmp_path / "mine.grc", tmp_path)
    tables = "frame radio fading impairments hardware scene targets seed"
    code = f"""
import dataclasses, json, mine
made = mine.mine(frames=3)
own, sent = dataclasses.asdict(made.emulated.device.scenario), made.transmitter
more = dict(link=vars(made.link), solver=vars(sent.options), looks=sent.goal.looks_deg, frames=sent.frame_limit)
print(json.dumps({{name: own[name] for name in "{tables}".split()}} | more))
"""
    done = python("-c", code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    made = json.loads(done.stdout.splitlines()[-1])
    expected = json.loads(
        json.dumps(dataclasses.asdict(scenario.changed({"radio.confirm_frequency": False, "fading.hold_frames": 0})))
    )
    assert made.pop("looks") == [5, -20] and made.pop("frames") == 32
    assert made == {name: expected[name] for name in made}


@pytest.mark.parametrize("kind", ["loopback", "base-station", "user"])
@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (3, 1), (16, 12)])
def test_blocks_have_places_of_their_own_and_no_input_has_two_streams(kind, antennas, users):
    sizes = {"frame.num_antennas": antennas, "frame.num_users": users, "fading": {}}
    scenario = load_scenario("demo" if kind == "loopback" else "n310_4x2", sizes)
    content = yaml.safe_load(flowgraph_text(scenario, kind, "2 for", "usrp"))
    places = [tuple(block["states"]["coordinate"]) for block in [content["options"], *content["blocks"]]]
    inputs = [tuple(each[2:]) for each in content["connections"]]
    assert len(set(places)) == len(places) and len(set(inputs)) == len(inputs)
    assert content["options"]["parameters"]["id"] == "isac_2_for"


@pytest.mark.parametrize(
    ("name", "changes", "boards"),
    [
        ("b210_2x1", {}, 1),
        ("n310_4x2", {}, 1),
        ("n310_4x2", {"radio.rx_channels": [0, 1, 2, 4]}, 2),
        ("x310_6x4", {}, 3),
        ("x310_6x4", {"radio.tx_channels": [0, 1, 2, 3, 4, 6]}, 4),
        ("x310_6x4", {"radio.model": "", "radio.emulated_boards": 6}, 6),
    ],
)
def test_the_usrp_blocks_have_as_many_boards_as_their_channels_take(name, changes, boards):
    content = yaml.safe_load(flowgraph_text(load_scenario(name, changes), "base-station", radio="usrp"))
    usrps = [block["parameters"] for block in content["blocks"] if block["id"].startswith("uhd_")]
    assert [(each["num_mboards"], each["dev_addr"]) for each in usrps] == [(str(boards), "device_args")] * 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["demo", "--kind=user"], 'layout "link"'),
        (["demo", "--radio=usrp"], "has no radio"),
        (["b210"], "no shipped scenario"),
        (["demo", "--calibration=c.json"], "for a base station"),
    ],
)
def test_what_cannot_be_written_is_named(flags, cause, tmp_path, capsys):
    assert main(["flowgraph", *flags, "-o", str(tmp_path / "a.grc")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_examples_are_copied_and_a_users_changes_are_kept(tmp_path, capsys):
    assert main(["examples", str(tmp_path)]) == 0
    assert {"own_precoder.py", "base_station_b210.grc", "notebooks"} <= {path.name for path in tmp_path.iterdir()}
    assert load_scenario(tmp_path / "scenarios" / "lab.toml") == load_scenario("lab") == load_scenario("lab.toml")
    (tmp_path / "loopback.grc").write_text("mine")
    assert main(["examples", str(tmp_path)]) == 0
    assert (tmp_path / "loopback.grc").read_text() == "mine" and "Kept your own loopback.grc" in capsys.readouterr().out


def test_the_radios_status_shows_recent_trouble_and_then_clears():
    status = RadioStatus()
    assert status.lines({"bursts": 100, "skipped_slots": 0})["Radio"] == ("keeping up", False)
    assert status.lines({"bursts": 200, "skipped_slots": 30})["Radio"] == ("30 skipped in the last 200 bursts", True)
    lines = [status.lines({"bursts": 300 + 100 * at, "skipped_slots": 30, "calibration": "lost"}) for at in range(10)]
    assert lines[-1] == {"Radio": ("keeping up", False), "Calibration": ("lost", True)}
