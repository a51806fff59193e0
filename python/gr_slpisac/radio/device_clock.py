"""A device's time, mostly without asking it. Each question is a round trip, with the GIL held."""

import threading
import time
from dataclasses import dataclass
from typing import Any

from gr_slpisac.errors import DesignCancelled, InputError
from gr_slpisac.radio.protocol import radio_behind
from gr_slpisac.radio.timing import spec_samples

# The two clocks keep pace if they agree to a round trip's jitter, over a span fifty times as long.
_TOLERANCE_S = 0.001
_COMPARED_S = 50 * _TOLERANCE_S
# Crystals 100 ppm apart drift by a twentieth of the tolerance in this time.
_TRUSTED_S = 0.5
# Sleeps are no shorter than the host can time, and no longer than a stop may wait.
_SHORTEST_SLEEP_S = 0.0005
_LONGEST_SLEEP_S = 0.05
# The emulated clock moves only when it is looked at, by 2 ms at most.
_LONGEST_BLIND_SLEEP_S = 0.003
# No busy host holds up even the emulated clock for this long.
_STUCK_CLOCK_S = 20.0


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

    def sleep_until(self, wanted: int, now: int, stopping: threading.Event) -> int:
        """Returns the device's time, once that is `wanted` or later. `stopping` ends it with `DesignCancelled`."""
        moved_s = time.monotonic()
        while now < wanted:
            longest_s = _LONGEST_SLEEP_S if self.is_following else _LONGEST_BLIND_SLEEP_S
            time.sleep(min(max((wanted - now) / self._rate_hz, _SHORTEST_SLEEP_S), longest_s))
            if stopping.is_set():
                raise DesignCancelled
            before = now
            now = self.now()
            if now != before:
                moved_s = time.monotonic()
            if time.monotonic() - moved_s > _STUCK_CLOCK_S:
                raise InputError("device time has stopped")
        return now
