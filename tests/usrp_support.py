"""Running the product through the real gr-uhd and libuhd, on the mock in usrp/mock.

No other device is ever opened, and each process has a network namespace with only loopback.
"""

import fcntl
import functools
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import dataclass

import pytest

from support import ROOT

SOURCES = ROOT / "tests" / "usrp" / "mock"
MODELS = {
    "b210_2x1": "model=b210",
    "n310_4x2": "model=n310,master_clock_rate=122.88e6",
    "x310_6x4": "model=x310,boards=3",
    "b210_one_radio": "model=b210,wired_users=1",
    "n310_wideband": "model=n310,master_clock_rate=122.88e6,wired_users=2",
}
TIMEOUT_S = 240
_FLAGS = ["-std=c++17", "-O3", "-march=native", "-fcx-limited-range", "-fno-math-errno", "-shared", "-fPIC"]
# The command runs only if loopback is the namespace's one interface.
_ONLY_LOOPBACK = 'ip link set lo up && [ "$(ip -o link | wc -l)" = 1 ] && exec "$@"'


@functools.cache
def _namespace():
    """What goes before a command to give it a namespace of its own, or None."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        return None
    for flags in (["--net"], ["--net", "--map-root-user"]):
        prefix = ["unshare", *flags, "sh", "-c", _ONLY_LOOPBACK, "sh"]
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return None


@functools.cache
def _module_folder():
    """The mock, built against the installed UHD; None without UHD's headers."""
    from gnuradio import uhd

    headers = ["g++", "-std=c++17", "-E", "-x", "c++", "-"]
    if (
        not shutil.which("g++")
        or subprocess.run(headers, input=b"#include <uhd/stream.hpp>", capture_output=True).returncode
    ):
        return None
    sources = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*pp")))
    folder = ROOT / "build" / "mock_usrp" / hashlib.sha256(sources + uhd.get_version_string().encode()).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    # UHD loads every file in the folder, so the lock and the unfinished build lie beside it.
    with (folder.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "mock_usrp.so").exists():
            subprocess.run(
                ["g++", *_FLAGS, SOURCES / "device.cpp", "-o", folder.parent / "new.so", "-luhd"], check=True
            )
            (folder.parent / "new.so").rename(folder / "mock_usrp.so")
    return folder


@dataclass
class Finished:
    code: int
    out: str
    err: str

    def json(self, exit_code=0):
        assert self.code == exit_code, self.err[-3000:]
        return json.loads(self.out)


class Lab:
    """One of the shipped radios in a room, with somebody who carries the reflector wherever the prompt says."""

    def __init__(self, folder, scenario):
        if not _namespace():
            pytest.skip("no network namespace can be made here, and the mock is opened only in one")
        if not _module_folder():
            pytest.skip("the mock USRP needs g++, libuhd-dev and libboost-dev")
        self.folder = folder
        self.scenario = scenario
        self.endpoint = f"ipc://{folder}/feedback"
        # Somebody who mistakes one end of the array for the other has -1.
        self.side = 1
        self._power_ups = 0
        self._children = []

    def device(self, more=""):
        """The base station's device arguments. Each call is a new power-up, with an empty log."""
        self._power_ups += 1
        (self.folder / "log").write_text("")
        files = f"reflector={self.folder}/reflector,log={self.folder}/log,air={self.folder}/air"
        return f"type=mock_usrp,{MODELS[self.scenario]},power_up={self._power_ups},{files},{more}".rstrip(",")

    def user_device(self, angle_deg, antennas, rate_hz, speed):
        """A B200, which hears all the base station's antennas."""
        air = f"air={self.folder}/air,channels={antennas},speed={speed},log={self.folder}/users_log"
        return f"type=mock_usrp,master_clock_rate={2 * rate_hz},user_deg={angle_deg},{air}"

    def happened(self, what, log="log"):
        """The mock's own lines that begin so: the base station's since the last `device`, or those in "users_log"."""
        (self.folder / log).touch()
        return [line for line in (self.folder / log).read_text().splitlines() if line.startswith(what)]

    def start(self, *arguments, prefix=()):
        """Python with these arguments, in a namespace of its own."""
        assert any("type=mock_usrp" in str(argument) for argument in arguments)
        name = self.folder / f"process_{len(self._children)}"
        environment = {**os.environ, "UHD_MODULE_PATH": str(_module_folder()), "HOME": str(self.folder)}
        with name.open("w") as out:
            child = subprocess.Popen(
                [*_namespace(), *prefix, sys.executable, *map(str, arguments)],
                cwd=self.folder,
                env=environment,
                text=True,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        child.said = []
        child.out = name
        child.listener = threading.Thread(target=self._obey_prompts, args=(child,), daemon=True)
        child.listener.start()
        self._children.append(child)
        return child

    def _obey_prompts(self, child):
        for line in child.stderr:
            child.said.append(line)
            if "press Enter" not in line:
                continue
            if "Put the reflector" in line:
                (self.folder / "reflector").write_text(str(self.side * _angle_deg(line)))
            else:
                (self.folder / "reflector").unlink(missing_ok=True)
            print(file=child.stdin, flush=True)

    def finish(self, child, stop=False):
        if stop:
            child.terminate()
        code = child.wait(TIMEOUT_S)
        child.listener.join(TIMEOUT_S)
        return Finished(code, child.out.read_text(), "".join(child.said))

    def start_slpisac(self, command, device, *options):
        common = ["--device", device, "--frequency-hz=5.8e9", f"--set=link.endpoint={self.endpoint}", "--json"]
        return self.start("-m", "gr_slpisac", command, self.scenario, *common, *options)

    def slpisac(self, command, mock, *options):
        """Run a command on the base station's radio, with more device arguments in `mock`."""
        return self.finish(self.start_slpisac(command, self.device(mock), *options))

    def close(self):
        for child in self._children:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
        (self.folder / "air").unlink(missing_ok=True)


def _angle_deg(prompt):
    """The mock's own rule: whatever lies at a positive angle is nearest to antenna 0."""
    degrees = re.search(r"([\d.]+) degrees", prompt)
    if not degrees:
        return 0
    return float(degrees[1]) if "antenna 0's end" in prompt else -float(degrees[1])
