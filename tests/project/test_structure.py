"""Imports run one way, and each package says what is public."""

import ast
import graphlib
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
    {"arrays", "checks", "limits", "kernel", "shipped", "turns", "one_core", "usrp_transport"},
    {"files", "fourier"},
    {"waveform"},
    {"design", "link", "radar", "sim"},
    {"scenario", "plots"},
    {"calibration"},
    {"devices"},
    {"testbed"},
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


def module_name(path, root):
    parts = path.relative_to(root.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def circle_of_imports(root):
    """Modules that import each other in a circle, or None. Imports within functions, or for types alone, count."""
    paths = {module_name(path, root): path for path in root.rglob("*.py")}
    needs = {name: set() for name in paths}
    for name, path in paths.items():
        for parts in imported_by(path):
            # `from a import b` needs the module a.b if there is one, and else a.
            whole = ".".join(parts)
            needed = whole if whole in paths else ".".join(parts[:-1])
            if needed in paths:
                needs[name].add(needed)
            # That runs each package's __init__ on the way, but for those that the importer is itself within.
            on_the_way = {".".join(parts[:depth]) for depth in range(1, len(parts))}
            needs[name] |= {package for package in on_the_way & set(paths) if not f"{name}.".startswith(f"{package}.")}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert circle_of_imports(PACKAGE) is None


@pytest.mark.parametrize(
    "back", ["import toy.a", "from toy import a", "if TYPE_CHECKING:\n from toy.a import A", "def f():\n import toy.a"]
)
def test_a_circle_is_noticed_however_it_is_written(tmp_path, back):
    root = tmp_path / "toy"
    root.mkdir()
    (root / "a.py").write_text("from toy.b import B")
    (root / "b.py").write_text("from toy import c")
    (root / "c.py").write_text("")
    assert circle_of_imports(root) is None
    (root / "c.py").write_text(back)
    assert set(circle_of_imports(root)) == {"toy.a", "toy.b", "toy.c"}


def test_a_circle_through_a_subpackages_init_is_noticed(tmp_path):
    root = tmp_path / "toy"
    (root / "inner").mkdir(parents=True)
    (root / "task.py").write_text("from toy.inner.jobs import Backend")
    (root / "inner" / "jobs.py").write_text("")
    (root / "inner" / "__init__.py").write_text("from toy.task import Task")
    assert set(circle_of_imports(root)) == {"toy.task", "toy.inner"}


def test_the_mathematics_loads_no_gnu_radio():
    names = ("design", "link", "radar", "sim", "scenario", "calibration.fit", "experiments")
    modules = ", ".join(f"gr_slpisac.{name}" for name in names)
    assert python("-c", f"import sys, {modules}; print('gnuradio' in sys.modules)").stdout == "False\n"


@pytest.mark.parametrize("name", PACKAGES)
def test_each_package_lists_its_public_names(name):
    package = importlib.import_module(f"gr_slpisac.{name}")
    offered = {parts[-1] for parts in imported_by(Path(package.__file__))}
    assert set(package.__all__) == offered - {"aliases"} | set(aliases.MOVED_EXPORTS.get(name, ()))
