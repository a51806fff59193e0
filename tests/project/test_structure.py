"""Imports run one way, and each package says what is public."""

import ast
import importlib
from pathlib import Path

import pytest

import gr_slpisac
from gr_slpisac import aliases
from support import PACKAGES, python

PACKAGE = Path(gr_slpisac.__file__).parent
# A module may import from its own package and from earlier rows.
LAYERS = [
    {"version", "errors", "aliases"},
    {"arrays", "checks", "limits", "kernel", "shipped", "turns", "usrp_transport"},
    {"files", "fourier"},
    {"waveform"},
    {"design", "link", "radar", "sim"},
    {"scenario", "plots"},
    {"calibration"},
    {"blocks", "companion", "experiments"},
    {"radio"},
    {"flowgraphs"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = Path(path.relative_to(PACKAGE).parts[0]).stem
        for root, *rest in imported_by(path):
            upward = root == "gr_slpisac" and rest and rest[0] != own and RANK[rest[0]] >= RANK[own]
            if upward or (root in ("gnuradio", "pmt") and own not in ("blocks", "radio", "flowgraphs", "cli")):
                wrong.append((str(path.relative_to(PACKAGE)), root, *rest))
    assert wrong == []


def test_the_mathematics_loads_no_gnu_radio():
    names = ("design", "link", "radar", "sim", "scenario", "calibration.fit", "experiments")
    modules = ", ".join(f"gr_slpisac.{name}" for name in names)
    assert python("-c", f"import sys, {modules}; print('gnuradio' in sys.modules)").stdout == "False\n"


@pytest.mark.parametrize("name", PACKAGES)
def test_each_package_lists_its_public_names(name):
    package = importlib.import_module(f"gr_slpisac.{name}")
    offered = {parts[-1] for parts in imported_by(Path(package.__file__))}
    assert set(package.__all__) == offered - {"aliases"} | set(aliases.MOVED_EXPORTS.get(name, ()))
