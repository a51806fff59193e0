"""A device's time, mostly without asking it. Each question is a round trip, with the GIL held."""

import time
from dataclasses import dataclass
from typing import Any

from gr_slpisac.radio.protocol import radio_behind
from gr_slpisac.radio.timing import spec_samples

# The two clocks keep pace if they agree to a round trip's jitter, over a span fifty times as long.
_TOLERANCE_S = 0.001
_COMPARED_S = 50 * _TOLERANCE_S
# Crystals 100 ppm apart drift by a twentieth of the tolerance in this time.
_TRUSTED_S = 0.5


@dataclass(frozen=True)
class _Reading:
    host_s: float
    device_samples: int


class DeviceClock:
    """It follows the host's clock for half a second at a time, once the device's has been seen to keep pace."""

    def __init__(self, usrp: Any, sample_rate_hz: float) -> None:
        self._usrp = usrp
        self._rate_hz = sample_rate_hz
        self._may_follow = not radio_behind(usrp).clock_waits
        self._newest = _Reading(0.0, 0)
        self._compared: _Reading | None = None
        self.is_following = False

    def read(self) -> int:
        """The device's own word, in samples."""
        samples = spec_samples(self._usrp.get_time_now(0), self._rate_hz)
        self._newest = _Reading(time.monotonic(), samples)
        self._compare_pace()
        return samples

    def _compare_pace(self) -> None:
        if self._compared is None:
            self._compared = self._newest
        host_s = self._newest.host_s - self._compared.host_s
        if host_s < _COMPARED_S:
            return
        device_s = (self._newest.device_samples - self._compared.device_samples) / self._rate_hz
        self.is_following = self._may_follow and abs(device_s - host_s) < _TOLERANCE_S
        self._compared = self._newest

    def now(self) -> int:
        """The time in samples."""
        elapsed_s = time.monotonic() - self._newest.host_s
        if self.is_following and elapsed_s < _TRUSTED_S:
            return self._newest.device_samples + round(elapsed_s * self._rate_hz)
        return self.read()
