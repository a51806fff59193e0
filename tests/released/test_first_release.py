"""What was written with, or against, commit ce9116e. Everything in files/ is that commit's own output."""

import dataclasses
import importlib
import inspect
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from gr_slpisac import aliases
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import SolverOptions, design, load_frames, load_problem
from gr_slpisac.design.frame_files import load_sent_frames
from gr_slpisac.link import Deframer, Modem, decode_report
from gr_slpisac.radar import Recording, estimate_frame
from gr_slpisac.scenario import load_scenario
from support import ROOT, SHARED, compile_flowgraph, needs_kernel, needs_shared, python, random_problem

FILES = Path(__file__).parent / "files"
RESULTS = json.loads((FILES / "results.json").read_text())


@pytest.mark.parametrize("folder", [FILES, FILES / "e4433ba"], ids=["ce9116e", "e4433ba"])
def test_every_module_imports_with_its_functions_and_classes(folder):
    missing = []
    for module, *names in map(str.split, (folder / "modules.txt").read_text().splitlines()):
        missing += [f"{module}.{name}" for name in names if not hasattr(importlib.import_module(module), name)]
    assert missing == []


def test_an_old_path_leads_to_the_same_objects_in_every_way(monkeypatch):
    from gr_slpisac.design.alm.jobs import OptimiserRule

    from gr_slpisac import blocks
    from gr_slpisac.radio import emulated_device
    from gr_slpisac.radio.emulator import device

    monkeypatch.setattr(emulated_device, "BITS", 3)
    assert device.BITS == 3 and blocks.sources.FadingSource is blocks.FadingSource
    assert pickle.loads(b"cgr_slpisac.design.jobs\nRule\n.") is OptimiserRule
    assert python("-c", "from gr_slpisac.blocks.wiring import *; print(ports(0, 1))").stdout == "[(0, 0)]\n"
    assert not hasattr(blocks, "nothing") and len(aliases.MODULES) > 30


def as_it_was(now, was):
    """Without the keys that have been added since."""
    if isinstance(was, list):
        return [as_it_was(*pair) for pair in zip(now, was, strict=True)]
    return {key: now[key] for key in was} if isinstance(was, dict) else now


def test_a_scenario_keeps_every_value_and_default():
    now = json.loads(json.dumps(dataclasses.asdict(load_scenario(FILES / "scenario.toml"))))
    for name, was in RESULTS["scenario"].items():
        assert as_it_was(now[name], was) == was


def test_a_problem_and_its_frames():
    problem = load_problem(FILES / "problem.mat")
    assert (problem.frame_shape, problem.snr_target_db, problem.target_angle_deg) == ((4, 16, 2), 8, -15)
    assert design(problem, SolverOptions(isl_db=-30)).report.status == "met"
    frames = load_frames(FILES / "frames.npz", (4, 16, 2))
    np.testing.assert_allclose(np.abs(frames), np.full((2, 4, 16, 2), problem.amplitude), rtol=1e-6)
    np.testing.assert_array_equal(load_sent_frames(str(FILES / "frames.sigmf-meta"))["tx"], frames)


def test_a_recording_gives_the_same_target():
    recording = Recording(FILES / "recording")
    *_, (tx, rx, time) = recording.frames()
    assert (len(recording), time, recording.look_angle_deg) == (6, 400, -15)
    strongest = estimate_frame(recording.config, tx, rx).detections[0]
    assert vars(strongest) == pytest.approx(RESULTS["detections"][0] | {"is_multipath": False}, abs=1)


def test_a_calibration_a_channel_report_and_a_packet():
    calibration = Calibration.load(FILES / "calibration.json")
    assert (calibration.loop_delay_samples, calibration.rx_channels, calibration.rx.phase_deg) == (
        41.25,
        (1, 0),
        (0, -75),
    )
    config = dataclasses.replace(load_scenario(FILES / "scenario.toml").frame, layout="link")
    report = decode_report(config, (FILES / "report.bin").read_bytes())
    assert (report.sequence, report.noise_power, report.error_power, report.channel[15, 1]) == (7, 0.5, 0.25, 31j)
    block = Modem(config, 0).demodulate(np.load(FILES / "packet_symbols.npy"))
    assert [packet.payload for packet in Deframer(0).push(block)] == [b"hi"]


def test_a_flowgraph_compiles_and_the_script_that_it_gave_then_still_runs(tmp_path):
    scripts = [compile_flowgraph(FILES / "loopback.grc", tmp_path), shutil.copy(FILES / "loopback.py.txt", tmp_path)]
    printed = [python(script, "--frames", 20).stdout for script in scripts]
    assert printed[0] == printed[1] and "Frames: 20" in printed[0] and "195.2" in printed[0]


@pytest.mark.slow
@needs_shared
def test_the_independent_check_of_the_release():
    done = python("-B", SHARED / "released" / "check.py", cwd=ROOT)
    assert done.returncode == 0, done.stdout


def test_a_block_gains_only_keyword_arguments():
    # GRC gives an Embedded Python Block each positional argument, and leaves a new one blank in an old flowgraph.
    for module, name, *arguments in map(str.split, (FILES / "block_arguments.txt").read_text().splitlines()):
        block = getattr(importlib.import_module(module), name)
        assert inspect.getfullargspec(block.__init__).args[1:] == arguments


@needs_kernel
@pytest.mark.parametrize(
    "known", json.loads((FILES / "quality.json").read_text()), ids=lambda known: known["problem"]["seed"]
)
def test_hard_frames_are_designed_as_well_as_they_were(known):
    # Rounding alone moves the search's margin by up to 0.02, either way.
    report = design(random_problem(**known["problem"])).report
    assert min(report.margin_ratio, 1) >= min(known["margin_ratio"], 1) - 0.02 and report.illumination_ratio >= 1
    assert report.status == "met" if known["status"] == "met" else report.isl_db <= known["isl_db"] + 3
