"""Bytes that grow for a long time, and wait outside memory."""

import contextlib
import io
import mmap
import tempfile
import threading
from pathlib import Path
from typing import IO

import numpy as np

from gr_slpisac.arrays import Array


class Spool:
    """A nameless file; or memory, once the disk takes no more. One thread may append while another reads.

    Args:
        folder: Where the file goes. The system's temporary folder is often small, or memory itself.
    """

    def __init__(self, folder: Path) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._bytes_in_file = 0
        self._memory = io.BytesIO()
        with contextlib.suppress(OSError):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def append(self, data: bytes) -> None:
        with self._lock:
            if self._file:
                with contextlib.suppress(OSError):
                    if self._file.write(data) == len(data):
                        self._bytes_in_file += len(data)
                        return
                self._move_to_memory()
            self._memory.write(data)

    def contents(self) -> Array:
        """(bytes,) uint8: all that has been appended."""
        with self._lock:
            if self._file and self._bytes_in_file:
                # np.memmap would move the file's position.
                mapped = mmap.mmap(self._file.fileno(), self._bytes_in_file, access=mmap.ACCESS_READ)
                return np.frombuffer(mapped, np.uint8)
            return np.frombuffer(self._memory.getvalue(), np.uint8)

    def leave_disk(self) -> None:
        """Go on in memory, which frees the file's room for something else."""
        with self._lock:
            self._move_to_memory()

    def _move_to_memory(self) -> None:
        if self._file:
            self._file.seek(0)
            # Without what a failed write left of its data.
            self._memory.write(self._file.read()[: self._bytes_in_file])
            self._file.close()
            self._file = None
