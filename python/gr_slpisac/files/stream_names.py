"""The files that hold designed frames as streams."""

import itertools
from pathlib import Path

from gr_slpisac.files.paths import FilePath, user_path


def antenna_path(path: FilePath, antenna: int) -> Path:
    """One antenna's raw file, for the name that stands for all of them."""
    given = user_path(path)
    return given.with_name(f"{given.stem}_{antenna}{given.suffix}")


def common_name(path: FilePath) -> Path | None:
    """The name that stands for all antennas' files, if this is antenna 0's: NAME.cf32 for NAME_0.cf32."""
    given = user_path(path)
    stem = given.stem.removesuffix("_0")
    return given.with_stem(stem) if stem and stem != given.stem else None


def existing_antenna_paths(path: FilePath) -> list[Path]:
    """Those of them that there are, from antenna 0 up."""
    return list(itertools.takewhile(Path.is_file, (antenna_path(path, antenna) for antenna in itertools.count())))


def symbols_path(path: FilePath) -> Path:
    """The file of the symbols that the streams carry."""
    given = user_path(path)
    return given.with_name(f"{given.stem}_symbols.npz")
