"""Stream buffers as arrays. GNU Radio's gateway defines a new class for each, at ten times the cost."""

import ctypes
from collections.abc import Iterable
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array

_WRITABLE = 0x200
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_memory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


def buffer_views(pointers: Iterable[Any], types: Iterable[Any], counts: Iterable[int]) -> list[Array]:
    """For each port's pointer, item type and count of items: an (items,) or (items, vlen) array."""
    return [
        np.frombuffer(_memory(_address(pointer, None), count * kind.itemsize, _WRITABLE), kind)
        for pointer, kind, count in zip(pointers, types, counts, strict=False)
    ]
