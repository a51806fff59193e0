"""An experiment's folder: its files, its report, going through it again, and the radio that is only files."""

import json
import os
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import sigmf
from scipy.io import loadmat, savemat

from bench_radio import RATE_HZ, WALKER, BenchRadio, bench_scenario, finds, places
from gr_slpisac import InputError
from gr_slpisac.cli.main import main
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.writing import scenario_text
from gr_slpisac.shipped import shipped_scenarios
from gr_slpisac.testbed import CaptureNeeded, process_experiment, run_experiment
from support import ROOT, python

HOSTILE = '<script>"$x_{$'


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """One finished experiment, with its radio."""
    radio = BenchRadio()
    folder = tmp_path_factory.mktemp("experiment")
    scenario = bench_scenario(radio__device=HOSTILE)
    return run_experiment(scenario, radio, out=folder), radio


def copy_of(result, folder):
    return shutil.copytree(result.folder, folder / "moved")


def test_what_was_sent_opens_in_sigmfs_own_reader(done):
    result, radio = done
    bursts, period_s = radio.calls[-1]
    recording = sigmf.fromfile(str(result.folder / "data_sent"))
    recording.validate()
    assert np.array_equal(recording.read_samples().reshape(len(bursts), -1, 2), bursts.swapaxes(1, 2))
    assert recording.get_captures()[3]["core:global_index"] == round(3 * period_s * RATE_HZ)
    heard = sigmf.fromfile(str(result.folder / "data_heard"))
    assert heard.get_global_field("core:num_channels") == 3 and heard.get_global_field("core:sample_rate") == RATE_HZ
    assert json.loads((result.folder / "experiment.json").read_text())["versions"]["numpy"] == np.__version__


def test_the_report_holds_its_pictures_and_keeps_text_as_text(done):
    result, _ = done
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(result.report.read_text())
    sources = [attributes.get("src") or attributes.get("href") for _, attributes in tags]
    assert [source[:22] for source in filter(None, sources)] == ["data:image/png;base64,"] * 5
    assert "script" not in [tag for tag, _ in tags] and "&lt;script&gt;" in result.report.read_text()
    assert f"{result.packets_delivered} of {result.packets_sent}" in result.report.read_text()


def test_a_moved_folder_gives_the_same_results_and_takes_other_radar_settings(done, tmp_path, no_pictures, capsys):
    result, _ = done
    moved = copy_of(result, tmp_path)
    first = json.loads((moved / "results.json").read_text())
    assert main(["experiment", "--from", str(moved), "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert {**again, "folder": "", "report": ""} == {**first, "folder": "", "report": ""}
    assert set(again["detections"][0]) == {"range_m", "velocity_mps", "angle_deg", "snr_db", "is_multipath"}

    halves = process_experiment(moved, out=tmp_path / "halves", changes={"radar.integrate_frames": 8})
    assert len(halves.methods[0].intervals) == 2 and (tmp_path / "halves" / "results.json").exists()
    assert json.loads((moved / "results.json").read_text()) == again


def test_an_experiment_repeats(done, tmp_path, no_pictures):
    result, _ = done
    run_experiment(result.scenario, BenchRadio(), out=tmp_path)
    for name in ("data_sent.sigmf-data", "data_heard.sigmf-data"):
        assert (tmp_path / name).read_bytes() == (result.folder / name).read_bytes()


def replace_in(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "options", "said"),
    [
        (None, ["--set", "frame.num_symbols=4"], "cannot change once bursts are sent"),
        (None, ["--radio", "emulated"], "cannot have --radio"),
        (None, ["--bursts", "0"], "cannot have --bursts"),
        (lambda folder: (folder / "experiment.json").unlink(), [], "holds no experiment"),
        (lambda folder: replace_in(folder / "experiment.json", '"version": 1', '"version": 2'), [], "format version 2"),
        (lambda folder: replace_in(folder / "experiment.json", '"bursts": 16', '"bursts": 9'), [], "are not those"),
        (lambda folder: replace_in(folder / "scenario.toml", "symbols = 8", "symbols = 4"), [], "are not those"),
        (lambda folder: (folder / "data_heard.sigmf-data").write_bytes(bytes(4800)), [], "is cut short"),
    ],
)
def test_a_folder_that_cannot_be_processed_says_why(damage, options, said, done, tmp_path, capsys):
    moved = copy_of(done[0], tmp_path)
    if damage:
        damage(moved)
    assert main(["experiment", "--from", str(moved), *options]) == 2
    assert said in capsys.readouterr().err


def test_no_experiment_replaces_another(done, tmp_path, monkeypatch, no_pictures):
    result, _ = done
    with pytest.raises(InputError, match="already holds an experiment"):
        run_experiment(bench_scenario(), BenchRadio(), out=result.folder)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(result.folder, "out/experiment")
    assert str(run_experiment(bench_scenario(), BenchRadio(), against=[], bursts=2).folder) == "out/experiment_2"


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_written_scenario_reads_back_the_same(name, tmp_path):
    scenario = load_scenario(name, {"radio.device": 'a"b\\c\x7f\n\N{DEGREE SIGN}', "solver.papr_db": "inf"})
    (tmp_path / "copy.toml").write_text(scenario_text(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "copy.toml") == scenario


def as_matlab(radio, waiting):
    content = loadmat(waiting.send_files[0])
    heard = radio(content["bursts"].astype(np.complex64, "C"), content["period_s"].item())
    savemat(f"{waiting.capture_stem}.mat", {"rx": heard.transpose(2, 1, 0), "gain_db": 30})


def recording(radio, waiting, lead=7013):
    """(channels, samples): a generator plays the streams, and a recorder that started early runs on."""
    streams = np.array([np.fromfile(path, np.complex64) for path in waiting.send_files if path.suffix == ".cf32"])
    period, length = map(
        int, re.search(r"every (\d+) samples.*?of \(\d+, \d+, (\d+)\)", str(waiting), re.DOTALL).groups()
    )
    bursts = streams.reshape(len(streams), -1, period).swapaxes(0, 1)
    assert not bursts[..., length:].any()
    captures = radio(bursts[..., :length].copy(), period / RATE_HZ)
    samples = 2e-4 * radio._gauss(3, lead + streams.shape[1])
    for index, capture in enumerate(captures):
        samples[:, lead + index * period :][:, : capture.shape[1]] = capture
    return samples.astype(np.complex64)


def as_file_sinks(radio, waiting):
    for channel, samples in enumerate(recording(radio, waiting)):
        (samples.view(np.float32) * 2**15).round().astype("<i2").tofile(f"{waiting.capture_stem}_{channel}.sc16")


def as_sigmf(radio, waiting):
    recording(radio, waiting).T.tofile(f"{waiting.capture_stem}.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:num_channels": 3, "core:sample_rate": RATE_HZ}
    sigmf.SigMFFile(data_file=f"{waiting.capture_stem}.sigmf-data", global_info=fields).tofile(waiting.capture_stem)


def as_numpy(radio, waiting):
    np.save(waiting.capture_stem, recording(radio, waiting).T)


SHORT = {"radio__burst_period_s": 2.5e-4}
RUNNER = (9.0, 20.0, 15.0, -50.0)


@pytest.mark.parametrize("capture", [as_matlab, as_file_sinks, as_sigmf, as_numpy])
def test_files_go_out_and_captures_come_back(capture, tmp_path, no_pictures):
    radio = BenchRadio(movers=(RUNNER,))
    with pytest.raises(CaptureNeeded) as first:
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path, against=[])
    capture(radio, first.value)
    # The same call goes on, and so does the folder alone.
    with pytest.raises(CaptureNeeded) as second:
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path, against=[])
    capture(radio, second.value)
    result = process_experiment(tmp_path)

    assert (first.value.step, second.value.step) == ("sounding", "data")
    assert result.packets_delivered == result.packets_sent > 0 and not result.troubles
    assert finds(result, RUNNER, tolerance=(0.4, 0.5, 1.5)), places(result)


def test_the_command_walks_somebody_through_a_calibration_by_files(tmp_path, monkeypatch, capsys, no_pictures):
    monkeypatch.chdir(tmp_path)
    scenario = bench_scenario(calibration__at_start=True, calibration__subtract_room=True, calibration__bursts=16)
    (tmp_path / "lab.toml").write_text(scenario_text(scenario))
    radio = BenchRadio(chain_deg=170)
    steps = []
    while True:
        assert main(["experiment", "lab.toml", "--radio", "files", "--against", "none", "--json"]) == 0
        printed = json.loads(capsys.readouterr().out)
        if printed["status"] == "done":
            break
        steps.append(printed["step"])
        radio.place_reflector("Put the reflector 4 m away, 15 degrees" in printed["instructions"])
        as_matlab(radio, CaptureNeeded("", "", printed["send"], printed["capture"]))
    assert steps == ["room_before", "reflector", "room_after", "sounding", "data"]
    assert printed["detections"][0]["angle_deg"] == pytest.approx(WALKER[2], abs=1.5)


def test_a_wrong_capture_is_named_and_can_be_replaced(tmp_path, no_pictures):
    radio = BenchRadio()
    with pytest.raises(CaptureNeeded) as waiting:
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path, against=[])
    with pytest.raises(InputError, match="an experiment with other settings"):
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path)
    path = tmp_path / "sounding_capture.npy"
    for wrong, said in [
        (radio._gauss(3, 50_000), "hold nothing of sounding_send"),
        (radio._gauss(24, 2, 3000), r"not \(24 bursts, 3 channels"),
        (np.ones((24, 3, 3000), np.int16), "int16 values, and complex samples are needed"),
    ]:
        np.save(path, wrong)
        with pytest.raises(InputError, match=said):
            process_experiment(tmp_path)
    as_matlab(radio, waiting.value)
    with pytest.raises(InputError, match="several captures"):
        process_experiment(tmp_path)
    path.unlink()
    with pytest.raises(CaptureNeeded, match="The experiment itself"):
        process_experiment(tmp_path)


def test_a_step_that_is_captured_again_is_taken_again(tmp_path, no_pictures):
    radio = BenchRadio()
    to_users = radio.to_users
    with pytest.raises(CaptureNeeded) as sounding:
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path, against=[])
    radio.to_users = []
    as_matlab(radio, sounding.value)
    with pytest.warns(UserWarning, match="did not hear the sounding"), pytest.raises(CaptureNeeded):
        process_experiment(tmp_path)

    radio.to_users = to_users
    os.utime(tmp_path / "sounding_heard.sigmf-meta", (1e9, 1e9))
    as_matlab(radio, sounding.value)
    with pytest.raises(CaptureNeeded) as data:
        process_experiment(tmp_path)
    assert len(str(data.value).splitlines()) > 10
    as_matlab(radio, data.value)
    result = process_experiment(tmp_path)
    assert result.packets_delivered == result.packets_sent > 0


def test_a_folder_runs_no_code_that_it_names_unless_allowed(tmp_path):
    method = f"{ROOT / 'examples' / 'own_precoder.py'}:clipped_zero_forcing"
    with pytest.raises(CaptureNeeded):
        run_experiment(bench_scenario(**SHORT), "files", out=tmp_path, against=[method])
    with pytest.raises(InputError, match="--allow-code"):
        process_experiment(tmp_path)
    with pytest.raises(CaptureNeeded):
        process_experiment(tmp_path, allow_code=True)


WITHOUT_GNU_RADIO = """
import sys
sys.modules["gnuradio"] = sys.modules["pmt"] = None
from gr_slpisac.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("name", "truth"),
    [("b210_one_radio", (8, 37)), pytest.param("n310_wideband", (6, 15), marks=pytest.mark.slow)],
)
def test_the_shipped_scenarios_show_the_gain_on_the_emulator_without_gnu_radio(name, truth, tmp_path):
    options = ["--radio=emulated", "--bursts=32", "--json"]
    finished = python("-c", WITHOUT_GNU_RADIO, "experiment", name, *options, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    result = json.loads(finished.stdout)
    ours, rival = result["methods"]
    assert result["packets_delivered"] >= 0.95 * result["packets_sent"] > 100
    # Each has walked 6 cm by the interval's middle.
    assert [each["range_m"] for each in result["detections"]] == pytest.approx(np.add(truth, 0.06), abs=0.4)
    assert len(ours["map_detections"]) == 2 and ours["map_floor_db"] < rival["map_floor_db"] - 20
    assert ours["radiated_isl_db"] < -25 and rival["radiated_isl_db"] > -5
    assert (tmp_path / result["report"]).stat().st_size > 100_000
