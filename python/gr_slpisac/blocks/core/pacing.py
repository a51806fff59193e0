"""Fewer, larger calls for a block behind a radio, which hands over each packet as it comes."""

import time

# Smaller buffers are the default ones, in which samples cannot wait.
_ROOMY_SAMPLES = 1 << 14


class Pacing:
    """Lets `pause_s` of samples gather between calls, but never half as many as the input has been seen to hold."""

    def __init__(self, sample_rate_hz: float, pause_s: float) -> None:
        self._rate_hz, self._wanted, self._most = sample_rate_hz, pause_s * sample_rate_hz, 0

    def pause(self, waiting: int, began_s: float) -> None:
        """End a call that found `waiting` samples at `time.monotonic()` of `began_s`, and has taken them all."""
        if waiting and not self._most:
            # One long pause at the start shows how much the input holds.
            time.sleep(2 * self._wanted / self._rate_hz)
        self._most = max(self._most, waiting)
        wanted = min(self._wanted, self._most / 2)
        left_s = began_s + wanted / self._rate_hz - time.monotonic()
        if self._most >= _ROOMY_SAMPLES and waiting < 2 * wanted and left_s > 0:
            time.sleep(left_s)
