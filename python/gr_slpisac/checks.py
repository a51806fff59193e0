"""Checks of single values. Each returns the value in its plain Python type, or raises `InputError`."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

from gr_slpisac.errors import InputError


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, positive: bool = False) -> float:
    """A finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if positive and number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}")
    if number < low:
        raise InputError(f"{name} must be at least {low:g}, not {number:g}")
    if number > high:
        raise InputError(f"{name} must be at most {high:g}, not {number:g}")
    return number


def whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`. 4.0 counts, since MATLAB and GRC store it so."""
    if not real(name, value, low, high).is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(value)


def one_or_each(check: Callable[..., Any], name: str, value: Any, *bounds: float, **more: bool) -> Any:
    """One value for all, or a tuple of each one's own. Each must pass `check`."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return check(name, value, *bounds, **more)
    if not value:
        raise InputError(f"{name} must be a number or a list of numbers, not an empty list")
    return tuple(check(name, each, *bounds, **more) for each in value)


def for_each(name: str, value: Any, count: int, what: str = "users") -> tuple[Any, ...]:
    """What `one_or_each` returned, as `count` values."""
    values = value if isinstance(value, tuple) else (value,)
    if len(values) not in (1, count):
        raise InputError(f"{name} has {len(values)} entries for {count} {what}")
    return values * (count // len(values))


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """One of the given words."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}; {nearest(str(value), choices)}")
    return value


def store(instance: object, **values: Any) -> None:
    """Put checked values back into a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
