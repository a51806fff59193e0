"""`slpisac grc`: GNU Radio Companion on this Python, with these blocks on its path."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import gr_slpisac
from gr_slpisac import checks
from gr_slpisac.cli.examples import copy_unless_there
from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.files.paths import user_path
from gr_slpisac.shipped import shipped_flowgraphs, shipped_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FLOWGRAPH", help="a file, or a shipped one's name, which is copied here"
    )


def _file(given: str) -> str:
    shipped, name = shipped_flowgraphs(), given.removesuffix(".grc")
    if user_path(given).is_file():
        return str(user_path(given))
    if name not in shipped:
        raise InputError(f"{given} is no file and no shipped flowgraph; {checks.nearest(name, shipped)}")
    # GRC writes its script beside the flowgraph.
    copy_unless_there(shipped[name], Path(f"{name}.grc"))
    return f"{name}.grc"


def run(arguments: argparse.Namespace) -> int:
    if not (companion := shutil.which("gnuradio-companion")):
        raise MissingDependencyError("this needs GNU Radio Companion: apt install gnuradio")
    files, environment = list(map(_file, arguments.files)), dict(os.environ)
    paths = {"GRC_BLOCKS_PATH": shipped_folder("grc"), "PYTHONPATH": Path(gr_slpisac.__file__).parents[1]}
    for name, path in paths.items():
        if name != "PYTHONPATH" or sys.prefix == sys.base_prefix:
            environment[name] = os.pathsep.join(filter(None, [str(path), environment.get(name)]))
    # GRC runs flowgraphs with its own Python, so that must be the one that has this package.
    os.execve(sys.executable, [sys.executable, companion, *files], environment)
