"""No command replaces an input or a recording, or claims a file that it could not write."""

import functools
import os
import re
import resource
import signal
from pathlib import Path

import numpy as np
import pytest

from gr_slpisac.cli.main import main
from gr_slpisac.radar import Recording, RecordingWriter
from gr_slpisac.waveform import FrameConfig
from support import SCENARIOS, problem_arrays, python, random_problem, slpisac, start_python, wait_for

ARRAYS = problem_arrays(random_problem(symbols=4))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", **ARRAYS)
    return tmp_path


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "arguments",
    [
        "design p.npz --channel h.npz -o h.npz",
        "design p.npz --symbols h.npz:symbols -o ./link.npz",
        "design p.npz --channel h.npz -o hard.npz",
        "design p.npz -o run.sigmf-meta",
        "design p.npz -o run.sigmf",
        "design p.npz -o alias.npz",
        "design p.npz --channel out_1.cf32 -o out.cf32",
        "radar run --scenario detections.csv --out .",
        "sweep sweep.csv --vary seed=1 --trials 1 --out .",
        "loopback --frames 1 --record run",
        "loopback --frames 1 --record lonely",
        "calibrate b210.toml --radio emulated -o b210.toml",
        "calibrate b210.toml --radio emulated -o run.frame-times",
    ],
)
def test_an_input_or_a_recording_is_never_replaced(arguments, capsys):
    np.savez("h.npz", **ARRAYS)
    Path("link.npz").symlink_to("h.npz")
    os.link("h.npz", "hard.npz")
    Path("out_1.cf32").write_bytes(Path("h.npz").read_bytes())
    writer = RecordingWriter("run", FrameConfig(1, 1, num_rx_antennas=1))
    writer.write([np.ones((1, 640))] * 2, [0])
    writer.close()
    Path("alias.npz").symlink_to("run.sigmf-data")
    Path("lonely.sigmf-meta").write_text("{}")
    for name in ("detections.csv", "sweep.csv", "b210.toml"):
        Path(name).write_text((SCENARIOS / "b210_2x1.toml").read_text())
    before = contents()
    assert main(arguments.split()) == 2 and contents() == before
    assert re.search("is an input of this command|exists", capsys.readouterr().err)


def test_designed_frames_may_be_designed_again():
    assert [main(["design", "p.npz", "-o", "f.sigmf-meta"]) for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    "arguments",
    [
        "design p.npz -o f.cf32",
        "design p.npz -o f.sigmf-meta",
        "design p.npz -o f.mat",
        f"sweep {SCENARIOS}/demo.toml --vary seed=1:9 --trials 1 --workers 1 --out .",
    ],
)
def test_a_full_disk_is_one_line_and_leaves_no_broken_file(arguments):
    Path("f_0.cf32").write_text("old")
    before = contents()
    # Files may grow no larger than this, so a write fails as on a full disk.
    full = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (900, 900))
    done = slpisac(*arguments.split(), preexec_fn=full, env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"})
    assert (done.returncode, done.stdout) == (2, "") and "cannot write" in done.stderr.splitlines()[-1]
    assert {path: data for path, data in contents().items() if path.parent.name != "trials"} == before


FILLS_UP = """
import resource, sys, numpy as np
from gr_slpisac.radar import RecordingWriter
from gr_slpisac.waveform import FrameConfig
writer = RecordingWriter("run", FrameConfig(1, 1, num_rx_antennas=1))
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
for frame in range(9):
    writer.write([np.ones((1, 640))] * 2, [640 * frame])
"""


def test_a_recording_on_a_full_disk_keeps_its_whole_frames_or_leaves_nothing():
    before = contents()
    assert "cannot write run.sigmf-data" in python("-Bc", FILLS_UP, 5000).stderr and contents() == before
    assert "cannot write run.sigmf-data" in python("-Bc", FILLS_UP, 35_000).stderr and len(Recording("run")) == 3


def test_a_killed_sweep_leaves_no_workers():
    arguments = ["sweep", SCENARIOS / "demo.toml", "--vary", "seed=1:9", "--trials", 500, "--workers", 2, "--out", "."]
    process, journal = start_python("-m", "gr_slpisac", *arguments), Path("trials/sweep.jsonl")
    try:
        wait_for(lambda: journal.exists() and journal.stat().st_size, "a first result")
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    finally:
        process.send_signal(signal.SIGKILL)
    # The workers hold the pipes, which close only when they have gone.
    process.communicate(timeout=30)
    assert len(children) >= 2
