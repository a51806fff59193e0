"""How far ahead of its time a burst goes to the device."""

# What is kept with each burst. The lead halves in 46 bursts, so that it settles within a run's first second or two.
LEAD_KEPT = 0.985
# A lead that proved too short is half forgotten in 3,500 bursts, since trying it again costs a burst.
_FLOOR_KEPT = 0.9998
# A stall costs only slots, so it is half forgotten sooner, in 1,400 bursts.
_STALL_KEPT = 0.9995
# A late burst doubles the lead, which then shrinks only half of the way back, in ratio.
_GROWTH_AFTER_LATE = 2.0
_FLOOR_AFTER_LATE = 1.4
# Half of a lead is the least that is in hand, so riding out a stall takes twice its length.
_LEAD_PER_STALL = 2.0
# Its half is still a few of the host's scheduling slices.
_SHORTEST_S = 0.004
# Skips closer together than this mean a period that is too short, which no lead mends.
_STALL_APART_BURSTS = 3
# Bursts that were handed over together are late together, and a longer lead cannot show sooner than this.
LATE_APART_BURSTS = 8


class Lead:
    """A burst goes out at most `samples` ahead, and one that would be under `least` ahead skips its slot.

    Both start from `longest`. If the lead `adapts`, they shrink with each burst. Late bursts raise both, and stalls
    of the host only the first, for some thousands of bursts.
    """

    def __init__(self, longest: int, sample_rate_hz: float, adapts: bool) -> None:
        self._longest = longest
        self._shortest = min(_SHORTEST_S * sample_rate_hz, longest) if adapts else longest
        # What keeps bursts from being late, and the floor that late ones have set under it.
        self._safe = longest
        self._floor = 0.0
        # What is added to ride out the host's stalls.
        self._for_stalls = 0.0
        self._bursts_since_skip = 0
        self._bursts_since_late = LATE_APART_BURSTS

    @property
    def samples(self) -> int:
        return round(min(self._safe + self._for_stalls, self._longest))

    @property
    def least(self) -> int:
        return self._safe // 2

    def after_burst(self, skipped_samples: int) -> None:
        """A stall that cost slots would have been ridden out with that much more in hand."""
        if skipped_samples and self._bursts_since_skip >= _STALL_APART_BURSTS:
            self._for_stalls = min(self._for_stalls + _LEAD_PER_STALL * skipped_samples, self._longest)
        self._bursts_since_skip = 0 if skipped_samples else self._bursts_since_skip + 1
        self._bursts_since_late += 1
        self._floor *= _FLOOR_KEPT
        self._for_stalls *= _STALL_KEPT
        self._set_safe(self._safe * LEAD_KEPT)

    def after_late(self) -> None:
        """One mishap may make several bursts late, and counts once."""
        if self._bursts_since_late < LATE_APART_BURSTS:
            return
        self._bursts_since_late = 0
        self._floor = _FLOOR_AFTER_LATE * self._safe
        self._set_safe(_GROWTH_AFTER_LATE * self._safe)

    def _set_safe(self, samples: float) -> None:
        self._safe = round(min(max(samples, self._floor, self._shortest), self._longest))
