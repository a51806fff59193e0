"""The envelope and its limit in scenarios and commands."""

import csv
import json
import math

import numpy as np
import pytest
from scipy import signal

from gr_slpisac.cli.main import main
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.comparison import COMPARED
from gr_slpisac.scenario import load_scenario
from support import problem_arrays, random_problem, slpisac

LIMITED = "--set=solver.envelope=peak-limited"
UNLIMITED = "--set=solver.papr_db=inf"


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", **problem_arrays(random_problem(symbols=4)), active=np.abs(np.fft.fftfreq(32, 1 / 32)) < 13)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def printed(capsys, command):
    assert main(command.split()) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(("text", "papr_db"), [("4", 4), ("inf", math.inf), ("+inf", math.inf), ("'Inf'", math.inf)])
def test_a_scenario_keeps_its_limit_through_changes(text, papr_db, tmp_path):
    (tmp_path / "s.toml").write_text(f'[solver]\nenvelope = "peak-limited"\npapr_db = {text}\n')
    solver = load_scenario("s.toml").changed({"seed": 2}).solver
    assert (solver.envelope, solver.papr_db, solver.isl_db) == ("peak-limited", papr_db, -60)


@pytest.mark.parametrize("line", ["papr_db = -inf", "papr_db = nan", "papr_db = -1", "isl_db = inf", "envelope = 'pk'"])
def test_a_scenario_refuses_other_values(line, tmp_path):
    (tmp_path / "s.toml").write_text(f"[solver]\n{line}\n")
    with pytest.raises(InputError, match=line.split()[0]):
        load_scenario("s.toml")


@pytest.mark.parametrize("frames", ["", "--frames 3"])
def test_design_gives_the_peak_of_the_exported_stream_whatever_its_scale(frames, capsys):
    command = f"design p.npz --envelope peak-limited --papr-db 4 --cp-length 8 {frames} --json"
    result = strict_json(printed(capsys, f"{command} -o f.cf32"))
    streams = np.array([np.fromfile(f"f_{antenna}.cf32", np.complex64) for antenna in range(6)])
    padded = np.pad(streams, ((0, 0), (0, 2000)))
    peak = np.abs(signal.resample(padded, 8 * padded.shape[1], axis=1)).max() ** 2
    assert result["stream_peak_db"] == pytest.approx(10 * np.log10(peak / (10 / 192)), abs=0.02)
    assert result["peak_db"] <= result["papr_db"] == 4 < result["stream_peak_db"]
    scaled = strict_json(printed(capsys, f"{command} --amplitude 0.1 -o g.cf32"))
    assert scaled["stream_peak_db"] == result["stream_peak_db"]


def test_design_sets_the_peak_against_its_limit(capsys):
    text = printed(capsys, "design p.npz -o f.npz --envelope peak-limited --papr-db 4")
    assert "4.0 dB within the symbols (limit 4 dB)" in text and "empty within the symbols" in text
    assert "limit" not in printed(capsys, "design p.npz -o f.npz")


@pytest.mark.parametrize(
    "command",
    [
        "design p.npz -o f.npz --envelope peak-limited --papr-db inf",
        f"bench demo --frames 3 {LIMITED} {UNLIMITED}",
        f"loopback --frames 3 {LIMITED} {UNLIMITED}",
        pytest.param(f"demo --frames 1 {LIMITED} {UNLIMITED}", marks=pytest.mark.slow),
        pytest.param(f"soak --frames 30 {LIMITED} {UNLIMITED}", marks=pytest.mark.slow),
        pytest.param(
            f"base-station b210_2x1 --radio emulated --frames 30 --no-calibration {LIMITED} {UNLIMITED}",
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda command: command.split()[0],
)
def test_json_stays_strict_without_a_limit(command):
    done = slpisac(*command.split(), "--json")
    result = strict_json(done.stdout)
    assert (result["envelope"], result["papr_db"]) == ("peak-limited", None), done.stderr
    assert result["peak_db"] > 6


@pytest.mark.parametrize(
    "command",
    [
        "design p.npz -o f.npz --papr-db 4",
        "bench demo --frames 1 --set solver.papr_db=4",
        "flowgraph demo -o f.grc --set solver.papr_db=4",
        "sweep demo --vary solver.papr_db=4,5 --trials 1 --workers 1",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_limit_without_its_envelope_warns(command, capsys, recwarn):
    printed(capsys, command)
    assert [str(each.message)[:21] for each in recwarn] == ["papr_db has no effect"]
    recwarn.clear()
    printed(capsys, f"{command} {LIMITED if command.startswith('flowgraph') else '--envelope peak-limited'}")
    assert not recwarn.list


def test_a_sweep_over_the_limit_has_a_peak_column_and_resumes(capsys, tmp_path):
    command = "sweep demo --envelope peak-limited --vary solver.papr_db=3,5,inf --trials 2 --workers 1"
    rows = strict_json(printed(capsys, f"{command} --json"))["rows"]
    assert [row["solver.papr_db"] for row in rows] == [3, 5, None]
    assert [row["peak_db"] for row in rows[:2]] == pytest.approx([3, 5], abs=0.1) and rows[2]["peak_db"] > 7
    journal = (tmp_path / "out" / "trials" / "sweep.jsonl").read_text()
    assert "peak 3.0 dB" in printed(capsys, command)
    assert (tmp_path / "out" / "trials" / "sweep.jsonl").read_text() == journal
    table = list(csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines()))
    assert (table[2]["solver.papr_db"], float(table[2]["peak_db"])) == ("inf", pytest.approx(rows[2]["peak_db"]))


def test_the_demo_compares_with_the_papers_own_envelope():
    scenario = load_scenario("cluttered", {"solver.envelope": "peak-limited"})
    limited = [radar.heading for radar in COMPARED if scenario.changed(radar.changes).solver.limits_peak]
    assert limited == ["the zone"]


def test_the_rivals_in_a_picture_raise_no_alarm_about_full_scale():
    done = slpisac("loopback", "--frames=2", LIMITED, "--set=frame.qam_order=16")
    assert (done.returncode, done.stderr) == (0, "") and "full scale is at 6.0 dB" in done.stdout
