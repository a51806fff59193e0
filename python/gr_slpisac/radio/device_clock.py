"""A device's time, mostly without asking it. Each question is a round trip, with the GIL held."""

import time
from typing import Any

from gr_slpisac.radio.timing import spec_samples

_COMPARED_S, _TRUSTED_S, _TOLERANCE_S = 0.05, 0.5, 0.001


class DeviceClock:
    """It follows the host's clock for half a second at a time, once the device's has been seen to keep pace."""

    def __init__(self, usrp: Any, sample_rate_hz: float) -> None:
        self._usrp, self._rate_hz, self._may_follow = usrp, sample_rate_hz, not getattr(usrp, "clock_waits", False)
        self._compared: tuple[float, int] | None = None
        self._read_s, self._read, self.is_following = 0.0, 0, False

    def read(self) -> int:
        """The device's own word, in samples."""
        self._read, self._read_s = spec_samples(self._usrp.get_time_now(0), self._rate_hz), time.monotonic()
        then_s, then = self._compared = self._compared or (self._read_s, self._read)
        if (elapsed_s := self._read_s - then_s) >= _COMPARED_S:
            self.is_following = self._may_follow and abs((self._read - then) / self._rate_hz - elapsed_s) < _TOLERANCE_S
            self._compared = (self._read_s, self._read)
        return self._read

    def now(self) -> int:
        """The time in samples."""
        elapsed_s = time.monotonic() - self._read_s
        return (
            self._read + round(elapsed_s * self._rate_hz)
            if self.is_following and elapsed_s < _TRUSTED_S
            else self.read()
        )
