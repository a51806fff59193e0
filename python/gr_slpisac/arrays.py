"""Array types and conversions that every layer uses."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gr_slpisac.errors import InputError

Array = NDArray[Any]

_SMALLEST_RATIO = 1e-40


def to_db(power_ratio: ArrayLike) -> Array:
    """Return 10 log10, with zero at -400 dB so that results stay finite."""
    return 10 * np.log10(np.maximum(np.asarray(power_ratio, dtype=float), _SMALLEST_RATIO))


def squared_magnitude(values: Array) -> Array:
    """Return |values|^2 without the square root that `abs` takes."""
    return values.real**2 + values.imag**2


def finite_numbers(name: str, values: ArrayLike) -> Array:
    """Return `values` as an array, refusing text, NaN and infinity."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name}")
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        kind = "NaN" if np.isnan(array[index]) else "infinite"
        raise InputError(f"{name}{[int(i) for i in index] or ''} is {kind}")
    return array


def middle(values: Array) -> float:
    """Return the upper median. `np.median` takes ten times as long on a short array."""
    own = values.flatten()
    own.partition(own.size // 2)
    return float(own[own.size // 2])


def clipped(values: Array, lowest: float, highest: float) -> Array:
    """Return `values`, clipped in place. `np.clip` takes five times as long on a short array."""
    return np.minimum(np.maximum(values, lowest, out=values), highest, out=values)


def mean_power(values: Array) -> float:
    """Return the mean of |values|^2 over all axes."""
    return float(np.vdot(values, values).real) / values.size


def share_of(mask: Array) -> float:
    """Return the share that is true. `mean` takes ten times as long, which shows in a frame's latency."""
    return np.count_nonzero(mask) / mask.size


@lru_cache(maxsize=64)
def all_true(*shape: int) -> Array:
    """Return a shared, read-only mask."""
    mask = np.ones(shape, bool)
    mask.flags.writeable = False
    return mask
