"""What tests share: paths, problems, the command line, and compiling GRC flowgraphs."""

import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from gr_slpisac.design import Problem
from gr_slpisac.design.alm.native_backend import kernel_variants
from gr_slpisac.waveform import random_psk_symbols

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
EXAMPLES = ROOT / "examples"
SCENARIOS = EXAMPLES / "scenarios"
# With the scenarios as first released: links of version 1, point targets, and radios of no named model.
RELEASED = ROOT / "tests" / "released" / "files"
TIMEOUT_S = 90
# Those with a public API.
PACKAGES = [
    "files",
    "waveform",
    "design",
    "link",
    "radar",
    "sim",
    "scenario",
    "calibration",
    "testbed",
    "blocks",
    "experiments",
    "radio",
]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data in ../shared is absent")
needs_kernel = pytest.mark.skipif(not kernel_variants(), reason="the kernel is not built")
needs_xvfb = pytest.mark.skipif(not shutil.which("xvfb-run"), reason="Xvfb is not installed")
BACKENDS = [pytest.param("native", marks=needs_kernel), "numpy"]


def random_problem(seed=0, antennas=6, users=4, carriers=32, symbols=16, order=4, frames=(), distance_m=60, **more):
    """The paper's fading, drawn without the product's simulator. It is feasible at the default of 6 dB."""
    rng = np.random.default_rng(seed)
    taps = rng.standard_normal((min(4, carriers), users, antennas, 2)) @ [1, 1j]
    channel = np.fft.fft(taps * np.sqrt(1e-3 * distance_m**-2.6 / (2 * len(taps))), carriers, axis=0)
    sent = random_psk_symbols(rng, order, (*frames, symbols, carriers, users))
    return Problem(channel, sent, order, **{"snr_target_db": 6, **more})


def problem_arrays(problem):
    """As a problem file holds them."""
    return {name: np.asarray(value) for name, value in vars(problem).items() if value is not None}


def python(*arguments, timeout=TIMEOUT_S, prefix=(), **options):
    """Run this interpreter in a new process, and return the finished process with its text."""
    command = [*prefix, sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def start_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    # A shell's background job ignores Ctrl-C, and its children would too.
    heed_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, preexec_fn=heed_ctrl_c, **pipes, **options)


def slpisac(*arguments, **options):
    return python("-m", "gr_slpisac", *arguments, **options)


def slpisac_json(*arguments, exit_code=0, **options):
    done = slpisac(*arguments, "--json", **options)
    assert done.returncode == exit_code, done.stderr
    return json.loads(done.stdout)


@functools.cache
def _grc_home():
    """GRC spends seconds on parsing its block files, and keeps the result here."""
    return tempfile.TemporaryDirectory()


def compile_flowgraph(path, folder):
    """Compile a .grc file with grcc into `folder`, and return the generated script."""
    environment = {**os.environ, "GRC_BLOCKS_PATH": str(ROOT / "grc"), "HOME": _grc_home().name}
    done = python(shutil.which("grcc"), "-o", folder, path, env=environment)
    script = Path(folder) / f"{Path(path).stem}.py"
    assert not Path(path).is_relative_to(ROOT / "examples") or "Warning" not in done.stdout + done.stderr
    assert done.returncode == 0 and script.exists(), (done.stdout + done.stderr)[-3000:]
    return script


def wait_for(condition, what, timeout_s=60):
    give_up_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < give_up_s, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def with_qam(problem, qam_order, seed=0):
    """The same problem with square QAM for the users whose order is not 0, drawn without the product."""
    rng, symbols = np.random.default_rng(seed), problem.symbols.astype(complex)
    for user, order in enumerate(np.broadcast_to(qam_order, problem.num_users)):
        if order:
            levels = 2 * rng.integers(int(order**0.5), size=(*symbols.shape[:-1], 2)) + 1 - order**0.5
            symbols[..., user] = levels @ [1, 1j] * np.sqrt(1.5 / (order - 1))
    return problem.replace(symbols=symbols, qam_order=qam_order)


def heard_by_users(problem, samples):
    """(symbols, carriers, users), before noise."""
    return np.einsum("nkt,mnt->mnk", problem.channel, np.fft.fft(samples, axis=1, norm="ortho"))


def toward(samples, angle_deg, positions_wavelengths=None):
    """(symbols, carriers): the spectrum that a line of antennas radiates at this angle."""
    places = 0.5 * np.arange(samples.shape[-1]) if positions_wavelengths is None else np.array(positions_wavelengths)
    return np.fft.fft(samples, axis=1, norm="ortho") @ np.exp(-2j * np.pi * places * np.sin(np.radians(angle_deg)))


def isl_db_of(spectrum):
    power = np.abs(spectrum) ** 2
    return 10 * np.log10(power.var() / power.mean() ** 2)
