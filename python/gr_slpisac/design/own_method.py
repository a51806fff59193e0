"""A user's own precoder: a plain function from one frame's problem to its samples."""

import importlib
import importlib.util
import inspect
import math
import re
import sys
import traceback
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.errors import InputError

if TYPE_CHECKING:
    from gr_slpisac.design.problem import Problem

OwnMethod = Callable[["Problem"], Any]
_NAME = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<function>[\w.<>#]+)")
_known: dict[str, OwnMethod] = {}


def names_code(method: Any) -> bool:
    """Whether this is "module:function" or "file.py:function". Nothing is imported."""
    return isinstance(method, str) and bool(_NAME.fullmatch(method))


def name_of(function: OwnMethod) -> str:
    """The name by which options refer to a function, and by which another process may import it."""
    name = (
        f"{getattr(function, '__module__', None) or 'own'}:{getattr(function, '__qualname__', type(function).__name__)}"
    )
    # Lambdas share a name, and so does a function that a notebook defines again.
    if _known.setdefault(name, function) is not function:
        _known[name := f"{name}#{id(function)}"] = function
    return name


def is_importable(name: str) -> bool:
    """Whether another process can find it. It cannot find a lambda, or a function of a script or a notebook."""
    return not re.search("^(__main__|own):|[<#]", name)


def function_of(name: str) -> OwnMethod:
    """Import it. A module is looked for on Python's path, and then in the working directory."""
    if name not in _known:
        module, _, attribute = name.rpartition(":")
        try:
            found = _module(module)
            for part in attribute.split("."):
                found = getattr(found, part)
        except Exception as error:
            raise InputError(f"the method {name} cannot be loaded: {_described(error)}") from error
        if not callable(found):
            raise InputError(f"the method {name} is not a function")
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


def _described(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        each for each in frames if each.filename != __file__ and not re.search("^<|-packages|importlib", each.filename)
    ]
    return f"{type(error).__name__}: {error}" + (
        f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    )


def own_samples(name: str, problem: "Problem") -> Array:
    """(symbols, carriers, antennas) for a problem of one frame, scaled to a mean power of 1 as every method's are."""
    function, served = function_of(name), problem.served_mask[0]
    arrays = {field: value.copy() for field, value in vars(problem).items() if isinstance(value, np.ndarray)}
    arrays |= {field: value[0] for field, value in arrays.items() if value.shape == (1, problem.num_users)}
    own = {"channel": problem.channels[0].astype(complex), "symbols": problem.frames[0].astype(complex)}
    try:
        samples = np.array(function(problem.unchecked(**arrays | own | {"served": served.copy()})), complex)
    except Exception as error:
        raise InputError(f"the method {name} failed: {_described(error)}") from error
    if samples.shape != problem.frame_shape:
        expected = f"{problem.frame_shape}, which is (symbols, carriers, antennas)"
        raise InputError(f"the method {name} returned shape {samples.shape}; expected {expected}")
    if not 0 < (power := mean_power(samples)) < math.inf:
        raise InputError(f"the method {name} returned samples that are all zero, or not finite")
    return samples / math.sqrt(power)
