"""A user's recorded channel survives the ends that a run may come to."""

import os
import pty
import signal
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest

from gr_slpisac.files import read_arrays
from gr_slpisac.link.csi.channel_log import ChannelLog
from gr_slpisac.waveform import FrameConfig
from support import RELEASED, TIMEOUT_S, python, wait_for

CONFIG = FrameConfig(2, 1, 16)


def add(log, numbers):
    for number in numbers:
        log.add(SimpleNamespace(estimate=np.full((16, 2), number), report=SimpleNamespace(noise_power=1)), number)


def numbers_in(path):
    return read_arrays(path)["channel"][:, 0, 0, 0].real.tolist() if path.exists() else []


@pytest.mark.parametrize("name", ["h.npz", "new/h.mat"])
def test_the_file_is_whole_before_any_stop_and_needs_no_temporary_folder(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    log = ChannelLog(CONFIG, tmp_path / name)
    add(log, range(40))
    wait_for(lambda: numbers_in(tmp_path / name) == list(range(40)), "the estimates so far")
    add(log, range(40, 50))
    log.save()
    assert numbers_in(tmp_path / name) == list(range(50))
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [tmp_path / name]


FILLS_UP = """
import resource, sys, types, numpy as np
from gr_slpisac.link.csi.channel_log import ChannelLog
from gr_slpisac.waveform import FrameConfig
log = ChannelLog(FrameConfig(2, 1, 16), "h.npz")
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, -1))
for number in range(200):
    log.add(types.SimpleNamespace(estimate=np.full((16, 2), number), report=types.SimpleNamespace(noise_power=1)), 0)
try:
    log.save()
except ValueError as error:
    print(error, len(np.load("h.npz")["channel"]), sep="\\n")
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
log.save()
"""


def test_a_full_disk_keeps_what_fits_and_all_of_it_once_there_is_room(tmp_path):
    complaint, kept = python("-Bc", FILLS_UP, cwd=tmp_path).stdout.splitlines()
    assert complaint.startswith("cannot write h.npz") and complaint.endswith(f"the first {kept} of 200 estimates")
    # An estimate takes 268 bytes, and the rest of the file under 2,000.
    assert 0.8 * 18_000 / 268 <= int(kept) <= 20_000 / 268
    assert numbers_in(tmp_path / "h.npz") == list(range(200))


# The recording is played over and over, so that only a signal ends the run.
ENDLESS_USER = """
import signal, sys
from gr_slpisac.blocks.receive.recording_source import RecordingSource
from gr_slpisac.cli.main import main
play = RecordingSource.run
def play_on(self, inputs, outputs):
    self._position %= self._samples.length
    return play(self, inputs, outputs)
RecordingSource.run = play_on
signal.signal(signal.SIGHUP, signal.SIG_DFL)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("ending", [signal.SIGHUP, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_a_closed_terminal_and_a_kill_leave_the_channel(ending, tmp_path):
    files = RELEASED / "e4433ba"
    path = tmp_path / "h.npz"
    arguments = ["user", files / "scenario.toml", "--input", files / "air.sc16", "--record-channel", path]
    terminal, its_end = pty.openpty()
    command = [sys.executable, "-c", ENDLESS_USER, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=its_end, text=True) as user:
        try:
            os.close(its_end)
            count_before = len(wait_for(lambda: numbers_in(path), "the first estimates"))
            os.close(terminal)
            user.send_signal(ending)
            summary, _ = user.communicate(timeout=TIMEOUT_S)
        finally:
            user.kill()
    assert len(numbers_in(path)) >= count_before
    if ending == signal.SIGHUP:
        assert user.returncode == 0 and " frames, " in summary


HANGS_UP_WHILE_STOPPING = """
import os, signal
from gnuradio import analog, gr
import numpy as np
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks import running
class Saver(Block):
    def run(self, inputs, outputs):
        self.consume(0, len(inputs[0]))
        return 0
    def on_stop(self):
        os.kill(os.getpid(), signal.SIGHUP)
        print("saved", flush=True)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
flowgraph = gr.top_block()
flowgraph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1), Saver("Saver", [np.complex64]))
with running(flowgraph, 60):
    pass
"""


def test_a_second_hangup_waits_until_the_blocks_have_stopped():
    done = python("-c", HANGS_UP_WHILE_STOPPING)
    assert (done.stdout, done.returncode) == ("saved\n", -signal.SIGHUP)
