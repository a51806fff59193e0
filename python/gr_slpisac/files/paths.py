"""Paths as users type them, and the rule that no output replaces an input."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gr_slpisac.errors import InputError

FilePath = str | os.PathLike[str]

# For each command that is running, the files that it reads and those that it writes.
_commands: list[dict[str, set[Path]]] = []


def user_path(path: FilePath) -> Path:
    """The path, with a leading ~ as the home folder: no shell expands one in `--out=~/x` or in a GRC dialog."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def split_name(source: FilePath) -> tuple[str, str]:
    """The file and the name of FILE[:NAME]. The name is empty if there is none, or if the colon is the file's own."""
    whole = os.fspath(source)
    path, colon, name = whole.rpartition(":")
    if not colon or os.sep in name or user_path(whole).exists():
        return whole, ""
    return path, name


def flowgraph_file(path: str, written_in: str) -> str:
    """Where a generated flowgraph finds one of its scenario's files, from whichever folder it is started.

    Args:
        path: FILE[:NAME], relative to the flowgraph. It is looked for from the folder of the script that calls this.
        written_in: The flowgraph's folder when it was written, for a script that has left its files behind.
    """
    # GRC itself evaluates the call too, and has no script.
    script = sys._getframe(1).f_globals.get("__file__")
    own_folder = Path(script).resolve().parent if script else Path.cwd()
    places = [os.path.normpath(folder / path) for folder in (own_folder, Path(written_in))]
    return next((place for place in places if Path(split_name(place)[0]).exists()), places[0])


def is_same_file(first: Path, second: Path) -> bool:
    """Whether two names lead to one file, by any links. Neither needs to exist."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


@contextmanager
def inputs_protected() -> Iterator[None]:
    """Within the `with` block, refuse to use one file as both an input and an output, in either order."""
    _commands.append({"input": set(), "output": set()})
    try:
        yield
    finally:
        _commands.pop()


def input_path(path: FilePath) -> Path:
    """The path of a file that is to be read."""
    return _noted(path, "input", "output")


def output_path(path: FilePath) -> Path:
    """The path of a file that is to be written."""
    return _noted(path, "output", "input")


def _noted(path: FilePath, role: str, other_role: str) -> Path:
    found = user_path(path)
    for files in _commands[-1:]:
        if any(is_same_file(found, other) for other in tuple(files[other_role])):
            raise InputError(f"{path} is an input of this command, so it cannot be its output too; name another")
        files[role].add(found)
    return found
