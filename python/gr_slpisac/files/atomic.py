"""Writing a file so that a failure or Ctrl-C never damages the one that was there."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import FilePath, output_path, user_path
from gr_slpisac.files.sigmf_names import is_part_of_recording


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into one line that names it."""
    try:
        yield
    except OSError as error:
        # The user knows a scratch file by the name that it is to get.
        name = re.sub(r"(^|/)\.[0-9a-f]{8}\.(?=[^/]*$)", r"\1", str(path))
        raise InputError(f"cannot write {name}: {error.strerror or error}") from error


@contextmanager
def atomic_path(path: FilePath, over_recording: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block ends without error.

    Args:
        path: The file to write. Missing folders are made.
        over_recording: Allow it to be part of an existing recording.
    """
    check_writable(path, over_recording)
    final = Path(os.path.realpath(user_path(path)))
    scratch = final.with_name(f".{secrets.token_hex(4)}.{final.name}")
    with writing(path):
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(final)
        finally:
            scratch.unlink(missing_ok=True)


def check_writable(path: FilePath, over_recording: bool = False) -> None:
    """Refuse now, before any long work, a file that could not or must not be written.

    That is an input of the running command and, unless `over_recording` is set, any part of a recording.

    Args:
        path: The file to be written.
        over_recording: Allow it to be part of an existing recording.
    """
    final = Path(os.path.realpath(output_path(path)))
    with writing(path):
        if final.exists() and not final.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if not over_recording and is_part_of_recording(final):
            raise InputError(f"{path} exists, and is part of a recording; choose another name, or remove it")
        folder = next(parent for parent in final.parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")
