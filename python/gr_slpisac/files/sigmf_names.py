"""The files of a SigMF recording."""

import json
from pathlib import Path

from gr_slpisac.files.paths import FilePath, user_path

META, DATA, FRAME_TIMES = ".sigmf-meta", ".sigmf-data", ".frame-times"
SIGMF_SUFFIXES = (META, DATA, ".sigmf")
ARCHIVE_ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LARGEST_DESIGN_META_BYTES = 1 << 16


def sigmf_path(path: FilePath, suffix: str) -> Path:
    """The recording's file with this suffix, in whichever case it exists, from its base name or any of its files."""
    given = user_path(path)
    base = given.stem if given.suffix.lower() in SIGMF_SUFFIXES else given.name
    names = [given.parent / (base + ending) for ending in (suffix, suffix.upper())]
    names += [given] * (given.suffix.lower() == suffix)
    as_typed = names[base != given.name and given.suffix.isupper()]
    return next((name for name in (as_typed, *names) if name.is_file()), as_typed)


def is_archive(path: FilePath) -> bool:
    return str(path).lower().endswith(ARCHIVE_ENDINGS) and user_path(path).is_file()


def is_sigmf(path: FilePath) -> bool:
    """Whether this names a recording: by one of its files, or by their common base."""
    given = user_path(path)
    is_base = not given.is_file() and bool(given.name) and sigmf_path(path, META).exists()
    return given.suffix.lower() in SIGMF_SUFFIXES or is_archive(path) or is_base


def is_part_of_recording(path: Path) -> bool:
    """Whether this file belongs to a recording that could not be made again, as designed frames can."""
    if not path.is_file() or not (path.suffix.lower() in (META, DATA, FRAME_TIMES) or is_archive(path)):
        return False
    meta = sigmf_path(path.with_suffix(META), META)
    try:
        is_small = not is_archive(path) and meta.stat().st_size < _LARGEST_DESIGN_META_BYTES
        return not (is_small and "slpisac:num_symbols" in json.loads(meta.read_bytes())["global"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return True
