"""The compiled kernel, where it was built. Every use of it has a NumPy twin."""

import importlib
from functools import cache
from types import ModuleType


@cache
def kernel() -> ModuleType | None:
    """The extension module, or None."""
    try:
        return importlib.import_module("gr_slpisac.kernel._kernel")
    except ImportError:
        return None
