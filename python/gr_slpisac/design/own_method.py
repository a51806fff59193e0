"""A user's own precoder, a plain function: how options name it, and how it is found by that name."""

import importlib
import importlib.util
import inspect
import re
import sys
import traceback
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gr_slpisac import aliases
from gr_slpisac.errors import InputError

# It is called with one frame's `Problem`.
OwnMethod = Callable[[Any], Any]
_NAME = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<function>[\w.<>#]+)")
_known: dict[str, OwnMethod] = {}


def names_code(method: Any) -> bool:
    """Whether this is "module:function" or "file.py:function". Nothing is imported."""
    return isinstance(method, str) and bool(_NAME.fullmatch(method))


def name_of(function: Callable[..., Any]) -> str:
    """The name by which options refer to a function, and by which another process may import it."""
    module = getattr(function, "__module__", None) or "own"
    name = f"{module}:{getattr(function, '__qualname__', type(function).__name__)}"
    # Lambdas share a name, and so does a function that a notebook defines again.
    if _known.setdefault(name, function) is not function:
        name = f"{name}#{id(function)}"
        _known[name] = function
    return name


def is_importable(name: str) -> bool:
    """Whether another process can find it. It cannot find a lambda, or a function of a script or a notebook."""
    return not re.search("^(__main__|own):|[<#]", name)


def function_of(name: str, role: str = "method") -> Callable[..., Any]:
    """Import it, from Python's path or else the working directory. `role` is what messages call it."""
    if name not in _known:
        module, _, attribute = name.rpartition(":")
        try:
            found = _module(module)
            for part in attribute.split("."):
                found = getattr(found, part)
        except Exception as error:
            raise InputError(f"the {role} {name} cannot be loaded: {describe_error(error)}") from error
        if not callable(found):
            raise InputError(f"the {role} {name} is not a function")
        _known[name] = found
    return _known[name]


def _module(name: str) -> Any:
    if not name.endswith(".py"):
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        return importlib.import_module(name)
    spec: Any = importlib.util.spec_from_file_location(
        f"slpisac_own_{zlib.crc32(name.encode())}", Path(name).expanduser()
    )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def source_fingerprint(name: str) -> int:
    """Changes when the function's file does, so that a sweep does not resume with an older version's results."""
    try:
        return zlib.crc32(Path(inspect.getsourcefile(function_of(name)) or "").read_bytes())
    except (TypeError, OSError):
        return id(function_of(name))


def describe_error(error: Exception) -> str:
    """An error that was just caught, with the last line of the user's own code that it passed through."""
    described = f"{type(error).__name__}: {error}"
    # The first frame is that of whoever caught it.
    for frame in reversed(traceback.extract_tb(error.__traceback__)[1:]):
        is_library = frame.filename == __file__ or re.search("^<|-packages|importlib", frame.filename)
        if not is_library:
            return f"{described} ({Path(frame.filename).name}, line {frame.lineno})"
    return described


aliases.reach_old_names(__name__)
