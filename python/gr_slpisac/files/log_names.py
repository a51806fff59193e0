"""Finding a channel log's variables, under the manual's names or under others that leave no doubt."""

import warnings
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.errors import InputError
from gr_slpisac.files.near_names import CARRIER, CHANNEL, NUM_CARRIERS, PERIOD, SAMPLE_RATE, SPACING, TIME, TONES, Key
from gr_slpisac.files.variables import Variables

_KEYS = (CARRIER, CHANNEL, TONES, NUM_CARRIERS, SAMPLE_RATE, SPACING, TIME, PERIOD)
# Without a unit, a smaller rate may be in MHz or kHz, or be that of the packets.
_LEAST_BARE_RATE_HZ = 1e6
# Without a unit, a smaller spacing may be in kHz, or be that of the antennas.
_LEAST_BARE_SPACING_HZ = 1e4
_BANDWIDTH = Key("bandwidth_hz", ("bandwidth", "channelbandwidth", "bw", "cbw", "chanbw"), units=SAMPLE_RATE.units)
# A Wi-Fi channel's width is its sample rate. Any other bandwidth may be only the part that is in use.
_WIFI_WIDTHS_MHZ = (20, 40, 80, 160)
# The Intel 5300's tools call its microseconds so.
_INTEL_TIME = "timestamp_low"


class LogVariables:
    """A log's variables by their keys.

    Args:
        variables: The file's.

    Attributes:
        notes: Each other name that was read, and whatever else a reader adds.
    """

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.path = variables.path
        self.notes: list[str] = []

    def find(self, key: Key) -> Any:
        """A real number or an array in the manual's unit, or None if no variable holds it beyond doubt.

        Args:
            key: What to look for.
        """
        if key.name in self._variables:
            return self._variables.numbers(key.name)
        factors = {name: factor for name in self._near(key) if (factor := self._factor(key, name))}
        if not factors:
            return None
        values = {name: factor * self._variables.numbers(name) for name, factor in factors.items()}
        (name, value), *others = values.items()
        for other_name, other in others:
            # Clocks may start apart, and still tell the same.
            if np.shape(other) != np.shape(value) or not np.allclose(_from_start(other), _from_start(value), atol=1):
                raise InputError(f"{self.path}: {name!r} and {other_name!r} disagree; store one as {key.name}")
        self.notes.append(f"{name!r} is read as {key.name}" + (", converted" if factors[name] != 1 else ""))
        return value

    def number(self, key: Key) -> float | None:
        """As `find`, for one number above 0.

        Args:
            key: What to look for.
        """
        value = self.find(key)
        if value is None:
            return None
        # Some tools store it with each packet.
        if np.ptp(value) > 0:
            raise InputError(f"{self.path}: {key.name} must be one number, but has shape {np.shape(value)}")
        return checks.real(f"{self.path}: {key.name}", np.ravel(value)[0], positive=True)

    def refuse_near(self, key: Key, remedy: str) -> None:
        """For a key that was not found and is needed.

        Args:
            key: What was looked for.
            remedy: Ends the message.
        """
        if near := self._near(key):
            raise InputError(f"{self.path} has {near[0]!r}; did you mean '{key.name}'? {remedy}")

    def warn_of_near(self, key: Key, instead: str, *agreeing: float) -> None:
        """For a key that was not found and has a stand-in. One number that contradicts it is refused.

        Args:
            key: What was looked for.
            instead: What happens without it.
            agreeing: The values that would not contradict it. Without any, nothing is refused.
        """
        for name in self._near(key):
            value = self._variables.raw(name)
            if agreeing and value.size == 1 and not _is_in_some_unit(value.item(), agreeing):
                raise InputError(
                    f"{self.path} has {name!r}; did you mean '{key.name}'? Rename it, or add --set {key.name}=VALUE"
                )
            warnings.warn(f"{self.path}: {name!r} is not read as {key.name}, so {instead}", stacklevel=1)

    def _near(self, key: Key) -> list[str]:
        """A name that means one key is no misspelling of another."""
        others = [other for other in _KEYS if other is not key]
        names = [name for name in self._variables.names if "." not in name and self._variables.raw(name).size]
        return [name for name in names if key.resembles(name) and not any(other.is_meant_by(name) for other in others)]

    def _factor(self, key: Key, name: str) -> float | None:
        """What turns a variable into the key, or None if its meaning or its unit is in doubt."""
        value = self._variables.raw(name)
        if value.dtype.kind not in "iuf":
            return None
        if key in (TIME, TONES) and value.size == 1:
            # One number is a duration or a count.
            return None
        if key is TIME and name == _INTEL_TIME:
            return 1.0
        factor = key.split(name)[1]
        if key is SAMPLE_RATE and _BANDWIDTH.is_meant_by(name):
            factors = [factor] if factor else [1.0, 1e6]
            return next((each for each in factors if np.isin(value * each / 1e6, _WIFI_WIDTHS_MHZ).all()), None)
        if not key.is_meant_by(name):
            return None
        if not key.units:
            return 1.0
        least_bare = {SAMPLE_RATE.name: _LEAST_BARE_RATE_HZ, SPACING.name: _LEAST_BARE_SPACING_HZ}.get(key.name, np.inf)
        return factor or (1.0 if value.min() >= least_bare else None)


def _from_start(value: Any) -> Any:
    return value - value.flat[0] if np.ndim(value) else value


def _is_in_some_unit(value: Any, agreeing: tuple[float, ...]) -> bool:
    return any(value == each / scale for each in agreeing for scale in (1, 1e3, 1e6))
