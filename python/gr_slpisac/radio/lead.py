"""How far ahead of its time a burst goes to the device."""

_SHRINKING, _FORGETTING, _FORGETTING_STALLS = 0.985, 0.9998, 0.9995
_AFTER_LATE, _FLOOR_AFTER_LATE, _AFTER_STALL = 2.0, 1.4, 2.0
_SHORTEST_S = 0.004
# Skips closer together than this mean a period that is too short, which no lead mends.
_STALL_APART_BURSTS, _LATE_APART_BURSTS = 3, 8


class Lead:
    """A burst goes out at most `samples` ahead, and one that would be under `least` ahead skips its slot.

    Both start from `longest`. If the lead `adapts`, they shrink with each burst. Late bursts raise both, and stalls
    of the host only the first, for some thousands of bursts.
    """

    def __init__(self, longest: int, sample_rate_hz: float, adapts: bool) -> None:
        self._longest, self._safe = longest, longest
        self._shortest = min(_SHORTEST_S * sample_rate_hz, longest) if adapts else longest
        self._floor = self._for_stalls = 0.0
        self._calm_bursts, self._bursts_since_late = 0, _LATE_APART_BURSTS

    @property
    def samples(self) -> int:
        return round(min(self._safe + self._for_stalls, self._longest))

    @property
    def least(self) -> int:
        return self._safe // 2

    def after_burst(self, skipped_samples: int) -> None:
        """A stall that cost slots would have been ridden out with that much more in hand."""
        if skipped_samples and self._calm_bursts >= _STALL_APART_BURSTS:
            self._for_stalls = min(self._for_stalls + _AFTER_STALL * skipped_samples, self._longest)
        self._calm_bursts = 0 if skipped_samples else self._calm_bursts + 1
        self._bursts_since_late += 1
        self._floor, self._for_stalls = self._floor * _FORGETTING, self._for_stalls * _FORGETTING_STALLS
        self._set(self._safe * _SHRINKING)

    def after_late(self) -> None:
        """Reports of one mishap may be many."""
        if self._bursts_since_late >= _LATE_APART_BURSTS:
            self._floor, self._bursts_since_late = _FLOOR_AFTER_LATE * self._safe, 0
            self._set(_AFTER_LATE * self._safe)

    def _set(self, samples: float) -> None:
        self._safe = round(min(max(samples, self._floor, self._shortest), self._longest))
