"""What a MATLAB v5 to v7 file would cost to load, found without loading it.

SciPy allocates whatever a header declares, however deep in a struct or a cell, and however small the file.
"""

import math
import struct
import zlib
from typing import IO

from gr_slpisac import limits
from gr_slpisac.errors import InputError

_HEADER_BYTES, _CHUNK_BYTES = 128, 1 << 20
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _OPAQUE = 1, 2, 3, 17
# An entry of a cell or a struct becomes a Python object, which costs as much as many numbers.
_VALUES_PER_ENTRY, _BYTES_PER_VALUE = 256, 16


class _Stream:
    """One variable's bytes, inflated as they are asked for if it is compressed."""

    def __init__(self, file: IO[bytes], compressed: bool) -> None:
        self._file, self._inflater, self.position = file, zlib.decompressobj() if compressed else None, 0

    def read(self, count: int) -> bytes:
        data = b"" if self._inflater else self._file.read(count)
        while self._inflater and len(data) < count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(1 << 14)
            data += (piece := self._inflater.decompress(packed, count - len(data)))
            if not packed and not piece:
                break
        if len(data) < count:
            raise EOFError("a variable ends early")
        self.position += count
        return data

    def skip(self, count: int) -> None:
        for first in range(0, count, _CHUNK_BYTES):
            self.read(min(_CHUNK_BYTES, count - first))


class _Walk:
    def __init__(self, order: str) -> None:
        self._order, self._values, self._bytes = order, 0, 0

    def tag(self, stream: _Stream) -> tuple[int, int, bytes]:
        """An element's type, the bytes that follow its tag, and the data of one that is small enough for the tag."""
        raw = stream.read(8)
        kind, size = struct.unpack(f"{self._order}II", raw)
        return (kind & 0xFFFF, 0, raw[4 : 4 + (kind >> 16)]) if kind >> 16 else (kind, size, b"")

    def _data(self, stream: _Stream, size: int, inline: bytes) -> bytes:
        """The start of an element's data."""
        self._bytes += size
        limits.check_size("the file", self._bytes // _BYTES_PER_VALUE)
        head = stream.read(min(size, 1024))
        stream.skip(size - len(head) + -size % 8)
        return inline or head

    def _integers(self, stream: _Stream) -> tuple[int, ...]:
        data = self._data(stream, *self.tag(stream)[1:])
        return struct.unpack_from(f"{self._order}{len(data) // 4}i", data)

    def matrix(self, stream: _Stream, size: int, depth: int) -> None:
        if depth > limits.MAX_NESTING:
            raise InputError(f"its structs or cells are nested more than {limits.MAX_NESTING} deep")
        if not size:
            return
        end, kind = stream.position + size, self._integers(stream)[0] & 0xFF
        count = 1 if kind == _OPAQUE else abs(math.prod(self._integers(stream)))
        self._integers(stream)
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                self._integers(stream)
            name_bytes, names = self._integers(stream)[0], self.tag(stream)[1:]
            self._data(stream, *names)
            count *= max((names[0] or len(names[1])) // max(name_bytes, 1), 1)
        is_container = kind in (_CELL, _STRUCT, _OBJECT)
        self._values += count * (_VALUES_PER_ENTRY if is_container else 1)
        limits.check_size("the file", self._values)
        # SciPy reads as many entries as are declared, whatever length the variable claims.
        while count > 0 if is_container else stream.position < end:
            (element, length, inline), count = self.tag(stream), count - 1
            if element == _MATRIX:
                self.matrix(stream, length, depth + 1)
            else:
                self._data(stream, length, inline)


def check_mat_sizes(file: IO[bytes]) -> None:
    """Refuse a file that declares more than the limit anywhere inside. It is left at its start."""
    walk = _Walk("<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">")
    position, length = _HEADER_BYTES, file.seek(0, 2)
    while position < length:
        file.seek(position)
        kind, size, _ = walk.tag(_Stream(file, compressed=False))
        position += 8 + size
        stream = _Stream(file, kind == _COMPRESSED)
        kind, size, _ = walk.tag(stream) if kind == _COMPRESSED else (kind, size, b"")
        if kind == _MATRIX:
            walk.matrix(stream, size, 0)
    file.seek(0)
