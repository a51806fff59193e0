"""`slpisac doctor`: checks the installation and says how to mend it. It opens no radio.

NumPy and GNU Radio are tried in other processes, since a mismatch between them can crash one.
"""

import argparse
import importlib.util
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass

from gr_slpisac.errors import SlpIsacError

_SYSTEM_PYTHONS = ("/usr/bin/python3", "/usr/local/bin/python3")
_TIMEOUT_S = 60


@dataclass(frozen=True)
class Finding:
    check: str
    ok: bool
    detail: str
    remedy: str = ""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")


def _ask(code: str, python: str = sys.executable, *flags: str) -> tuple[bool, str]:
    """Whether the code ran, and the last line that it printed."""
    try:
        done = subprocess.run([python, *flags, "-c", code], capture_output=True, text=True, timeout=_TIMEOUT_S)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else f"exit status {done.returncode}"


def _working_python() -> tuple[str, str] | None:
    """Another Python whose GNU Radio loads, and its NumPy. Isolation keeps the user's own packages out."""
    for python in filter(shutil.which, _SYSTEM_PYTHONS):
        loads, numpy_version = _ask("from gnuradio import gr; import numpy; print(numpy.__version__)", python, "-I")
        if loads:
            return python, numpy_version
    return None


def _gnuradio(numpy_version: str) -> Finding:
    loads, answer = _ask("from gnuradio import gr; import pmt; print(gr.version())")
    if loads:
        is_supported = answer.lstrip("v").startswith("3.10")
        return Finding("GNU Radio", is_supported, f"{answer}, which loads with this NumPy", "install GNU Radio 3.10")
    other = _working_python()
    if importlib.util.find_spec("gnuradio") is None:
        remedy = f"make the venv with `{other[0]} -m venv --system-site-packages`" if other else "apt install gnuradio"
        return Finding("GNU Radio", False, "not in this Python; design, radar and reproduce work without it", remedy)
    if other and other[1] != numpy_version:
        detail = f"it was built for NumPy {other[1]}, and this Python has {numpy_version}"
        return Finding("GNU Radio", False, detail, f"{sys.executable} -m pip install numpy=={other[1]}")
    return Finding("GNU Radio", False, f"it does not load: {answer}", "apt install --reinstall gnuradio")


def _kernel() -> Finding:
    loads, answer = _ask("from gr_slpisac.design import _kernel; print(', '.join(_kernel.variants()))")
    detail = f"built; this processor runs {answer}" if loads else "missing, so the solver is much slower"
    return Finding("Kernel", loads, detail, "apt install g++ python3-dev, then install gr-slpisac again")


def _blocks() -> Finding:
    from gr_slpisac.cli.grc_paths import own_block_files, searched_folders

    remedy = "slpisac install-grc (or, in a checkout, start GRC with ./run grc)"
    try:
        own, folders = own_block_files(), searched_folders()
    except (SlpIsacError, ImportError) as error:
        return Finding("GRC blocks", False, str(error), remedy)
    copies = [(file, folder / file.name) for file in own for folder in folders if (folder / file.name).is_file()]
    if {file for file, _ in copies} != set(own):
        return Finding("GRC blocks", False, f"not all are in {', '.join(map(str, folders))}", remedy)
    if stale := [copy for file, copy in copies if copy.read_bytes() != file.read_bytes()]:
        return Finding(
            "GRC blocks",
            False,
            f"those in {stale[0].parent} are from another version",
            f"slpisac install-grc --to {stale[0].parent}",
        )
    return Finding("GRC blocks", True, f"in {copies[0][1].parent}")


def version_notes(gnuradio_version: str, uhd_version: str) -> list[str]:
    """What these releases do differently on a radio."""
    gnuradio, uhd = (tuple(map(int, re.findall(r"\d+", each)[:4])) for each in (gnuradio_version, uhd_version))
    notes = {
        "before GNU Radio 3.10.5.1 the USRP source has no async_msgs port, so leave that unconnected in GRC: "
        "overflows are counted from rx_time": gnuradio < (3, 10, 5, 1),
        "an X410 needs UHD 4.1 or later": uhd < (4, 1),
    }
    return [note for note, applies in notes.items() if applies]


def _findings() -> Iterator[Finding]:
    yield Finding(
        "Python", sys.version_info >= (3, 10), f"{sys.version.split()[0]} at {sys.executable}", "use 3.10 or later"
    )
    loads, numpy_version = _ask("import numpy; print(numpy.__version__)")
    yield Finding("NumPy", loads, numpy_version, f"{sys.executable} -m pip install numpy")
    yield (gnuradio := _gnuradio(numpy_version))
    loads, answer = _ask("import scipy.fft, scipy; print(scipy.__version__)")
    yield Finding("SciPy", loads, answer, f"{sys.executable} -m pip install numpy=={numpy_version} scipy")
    missing = [
        name
        for name in ("matplotlib", "h5py", "zmq", "sigmf", "threadpoolctl", "tqdm")
        if not importlib.util.find_spec(name)
    ]
    packages = " ".join(missing).replace("zmq", "pyzmq")
    yield Finding(
        "Libraries",
        not missing,
        f"missing: {packages}" if missing else "all there",
        f"{sys.executable} -m pip install numpy=={numpy_version} {packages}",
    )
    yield _kernel()
    if gnuradio.ok:
        yield _blocks()
        loads, answer = _ask("from gnuradio import uhd; print(uhd.get_version_string())")
        detail = f"with UHD {answer}{''.join(f'; {note}' for note in version_notes(gnuradio.detail, answer))}"
        yield Finding("gr-uhd", loads, detail if loads else answer, "use a GNU Radio built with UHD, as Debian's is")


def run(arguments: argparse.Namespace) -> int:
    findings = list(_findings())
    is_healthy = all(finding.ok for finding in findings)
    if arguments.json:
        checks = [{**vars(finding), "remedy": "" if finding.ok else finding.remedy} for finding in findings]
        print(json.dumps({"ok": is_healthy, "checks": checks}))
    for finding in [] if arguments.json else findings:
        print(f"{'ok  ' if finding.ok else 'FAIL'}  {finding.check:<11} {finding.detail}")
        if not finding.ok:
            print(f"{'':18}To mend: {finding.remedy}")
    return 0 if is_healthy else 1
