"""How many frames are planned together. More take less processor time each, and make reports older on the air."""

import math

# A plan may last this much of a Doppler cycle before the users lose rate.
_CYCLES_PER_PLAN = 0.03
_CALM_FRAMES = 4096


class PlanSize:
    """As many as the fastest user allows, up to `most`; but more than that while slots would be skipped otherwise."""

    def __init__(self, most: int) -> None:
        self._most, self._patience = most, _CALM_FRAMES
        self._size = self._floor = 1
        self._skipped = self._changed_at = 0
        self._has_shrunk = False

    def choose(self, frame: int, doppler_cycles: float, skipped: int) -> int:
        """For the plan from this frame on, given the highest Doppler shift for each frame, and the slots skipped."""
        if skipped > self._skipped:
            # A smaller size that was tried in vain is tried ever more seldom.
            self._patience *= 1 + self._has_shrunk
            self._floor, self._changed_at, self._has_shrunk = min(2 * self._size, self._most), frame, False
        elif self._floor > 1 and frame - self._changed_at > self._patience:
            self._floor, self._changed_at, self._has_shrunk = self._floor // 2, frame, True
        allowed = _CYCLES_PER_PLAN / doppler_cycles if doppler_cycles else math.inf
        self._skipped, self._size = skipped, max(int(min(allowed, self._most)), self._floor)
        return self._size
