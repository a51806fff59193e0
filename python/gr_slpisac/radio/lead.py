"""How far ahead of its time a burst goes to the device."""

_SHRINKING, _FORGETTING = 0.985, 0.9998
_AFTER_LATE, _FLOOR_AFTER_LATE = 2.0, 1.4
_SHORTEST_S = 0.004
# Skips closer together than this mean a period that is too short, which no lead mends.
_STALL_APART_BURSTS = 8


class Lead:
    """`samples` starts at `longest`. If it `adapts`, it shrinks with each burst, and grows after a fault."""

    def __init__(self, longest: int, sample_rate_hz: float, adapts: bool) -> None:
        self.samples = self._longest = longest
        self._shortest = min(_SHORTEST_S * sample_rate_hz, longest) if adapts else longest
        self._floor, self._calm_bursts, self._bursts_since_late = 0.0, 0, _STALL_APART_BURSTS

    def after_burst(self, skipped_samples: int) -> None:
        """A stall that cost slots would have been ridden out with that much more in hand."""
        if skipped_samples and self._calm_bursts >= _STALL_APART_BURSTS:
            # Only half of a lead is slack.
            self._set(self.samples + 2 * skipped_samples)
        self._calm_bursts = 0 if skipped_samples else self._calm_bursts + 1
        self._bursts_since_late += 1
        self._floor *= _FORGETTING
        self._set(self.samples * _SHRINKING)

    def after_late(self) -> None:
        """It then keeps clear of that lead for some thousands of bursts. Reports of one mishap may be many."""
        if self._bursts_since_late >= _STALL_APART_BURSTS:
            self._floor, self._bursts_since_late = _FLOOR_AFTER_LATE * self.samples, 0
            self._set(_AFTER_LATE * self.samples)

    def _set(self, samples: float) -> None:
        self.samples = round(min(max(samples, self._floor, self._shortest), self._longest))
