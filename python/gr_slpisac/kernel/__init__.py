"""The compiled kernel, where it was built. Every use of it has a NumPy twin."""

import importlib
from functools import cache
from types import ModuleType

from gr_slpisac.errors import MissingDependencyError

HOW_TO_BUILD = "install g++ and python3-dev, then install gr-slpisac again"


@cache
def kernel() -> ModuleType | None:
    """The extension module, or None."""
    try:
        return importlib.import_module("gr_slpisac.kernel._kernel")
    except ImportError:
        return None


def required_kernel() -> ModuleType:
    """The extension module, for those who asked for it by name."""
    if (module := kernel()) is None:
        raise MissingDependencyError(f"the compiled kernel is not installed; {HOW_TO_BUILD}")
    return module
