"""`slpisac examples`: copies of what is shipped, to read and to change."""

import argparse
import shutil
from pathlib import Path

from gr_slpisac.files import atomic_path
from gr_slpisac.files.paths import user_path
from gr_slpisac.shipped import shipped_flowgraphs, shipped_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=user_path, metavar="DIR", help="files that are already there are kept")


def copy_unless_there(source: Path, target: Path) -> bool:
    """Whether `target` is now the same as `source`."""
    if target.exists():
        return target.is_file() and target.read_bytes() == source.read_bytes()
    with atomic_path(target) as scratch:
        shutil.copyfile(source, scratch)
    return True


def run(arguments: argparse.Namespace) -> int:
    examples = shipped_folder("examples")
    found = [path for pattern in ("*.py", "scenarios/*.toml", "notebooks/*.ipynb") for path in examples.glob(pattern)]
    files = {path.relative_to(examples): path for path in sorted(found)}
    files |= {Path(path.name): path for path in shipped_flowgraphs().values()}
    kept = [str(name) for name, path in files.items() if not copy_unless_there(path, arguments.folder / name)]
    print(f"{len(files) - len(kept)} examples are in {arguments.folder.resolve()}")
    if kept:
        print(f"Kept your own {', '.join(kept)}.")
    return 0
