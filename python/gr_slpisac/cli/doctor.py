"""`slpisac doctor`: checks the installation and the host, and says how to mend them. It opens no radio.

NumPy and GNU Radio are tried in other processes, since a mismatch between them can crash one.
"""

import argparse
import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from gr_slpisac.cli.findings import Finding, as_root
from gr_slpisac.cli.host import host_findings
from gr_slpisac.errors import SlpIsacError

_SYSTEM_PYTHONS = ("/usr/bin/python3", "/usr/local/bin/python3")
_TIMEOUT_S = 60
# Where this package lies, which under a CMake prefix only its launcher knows.
_SITE = Path(__file__).parents[2]
_OWN_COMMAND = (
    shlex.quote(sys.argv[0]) if Path(sys.argv[0]).name == "slpisac" else f"{shlex.quote(sys.executable)} -m gr_slpisac"
)
_DEBIAN = {
    "zmq": "python3-zmq",
    **{name: f"python3-{name}" for name in ("numpy", "scipy", "matplotlib", "h5py", "threadpoolctl", "tqdm")},
}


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


def _apt(*packages: str) -> str:
    return as_root(f"apt install {' '.join(packages)}")


def _sudo_for(path: Path) -> str:
    return "" if os.access(path, os.W_OK) else "sudo "


def _install(modules: list[str], numpy_version: str = "") -> str:
    """The command that adds these modules to this Python, and leaves its NumPy alone."""
    python = shlex.quote(sys.executable)
    pinned = [f"numpy=={numpy_version}"] if numpy_version else []
    if sys.prefix != sys.base_prefix or not Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists():
        return " ".join([python, "-m pip install", *pinned, *(name.replace("zmq", "pyzmq") for name in modules)])
    # Debian's pip leaves its own Python alone. sigmf is no package there, so it goes beside this one, without NumPy.
    if "sigmf" not in modules:
        return _apt(*map(_DEBIAN.__getitem__, modules))
    packages = [_DEBIAN[name] for name in modules if name in _DEBIAN]
    pip = f"{_sudo_for(_SITE)}{python} -m pip install --no-deps --target {shlex.quote(str(_SITE))} sigmf"
    return f"{_apt('python3-pip', 'python3-jsonschema', 'python3-defusedxml', *packages)} && {pip}"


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
        remedy = f"make the venv with `{other[0]} -m venv --system-site-packages`" if other else _apt("gnuradio")
        return Finding("GNU Radio", False, "not in this Python; design, radar and reproduce work without it", remedy)
    if other and other[1] != numpy_version:
        detail = f"it was built for NumPy {other[1]}, and this Python has {numpy_version}"
        # Outside a venv, the stray NumPy is one that pip put over the system's.
        action = (
            "uninstall --break-system-packages numpy"
            if _install(["numpy"]).count("apt ")
            else f"install numpy=={other[1]}"
        )
        return Finding("GNU Radio", False, detail, f"{shlex.quote(sys.executable)} -m pip {action}")
    return Finding("GNU Radio", False, f"it does not load: {answer}", _apt("--reinstall", "gnuradio"))


def _kernel() -> Finding:
    importing = f"import sys; sys.path.append({str(_SITE)!r}); from gr_slpisac.kernel import _kernel"
    loads, answer = _ask(f"{importing}; print(', '.join(_kernel.variants()))")
    detail = f"built; this processor runs {answer}" if loads else "missing, so the solver is much slower"
    return Finding(
        "Kernel",
        loads,
        detail,
        f"{_apt('g++', 'python3-dev', 'pybind11-dev')}, then build and install gr-slpisac again",
    )


def _blocks() -> Finding:
    from gr_slpisac.cli.grc_paths import own_block_files, searched_folders

    remedy = f"{_OWN_COMMAND} install-grc"
    try:
        own = own_block_files()
        folders = searched_folders()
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
            f"{_sudo_for(stale[0])}{remedy} --to {shlex.quote(str(stale[0].parent))}",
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
    yield Finding("NumPy", loads, numpy_version, _install(["numpy"]))
    if not loads:
        numpy_version = ""
    gnuradio = _gnuradio(numpy_version)
    yield gnuradio
    loads, answer = _ask("import scipy.fft, scipy; print(scipy.__version__)")
    yield Finding("SciPy", loads, answer, _install(["scipy"], numpy_version))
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
        _install(missing, numpy_version),
    )
    yield _kernel()
    if gnuradio.ok:
        yield _blocks()
        loads, answer = _ask("from gnuradio import uhd; print(uhd.get_version_string())")
        detail = f"with UHD {answer}{''.join(f'; {note}' for note in version_notes(gnuradio.detail, answer))}"
        yield Finding("gr-uhd", loads, detail if loads else answer, "use a GNU Radio built with UHD, as Debian's is")


def run(arguments: argparse.Namespace) -> int:
    findings = list(_findings())
    # Only a USRP needs these, so they fail nothing.
    host = host_findings()
    is_healthy = all(finding.ok for finding in findings)
    if arguments.json:
        print(json.dumps({"ok": is_healthy, "checks": _as_json(findings), "host": _as_json(host)}))
    else:
        _print(findings, failure="FAIL")
        if host:
            print("\nFor a USRP:")
        _print(host, failure="tip")
    return 0 if is_healthy else 1


def _as_json(findings: list[Finding]) -> list[dict[str, object]]:
    return [{**vars(finding), "remedy": "" if finding.ok else finding.remedy} for finding in findings]


def _print(findings: list[Finding], failure: str) -> None:
    for finding in findings:
        print(f"{'ok' if finding.ok else failure:<4}  {finding.check:<11} {finding.detail}")
        if not finding.ok:
            print(f"{'':18}To mend: {finding.remedy}")
