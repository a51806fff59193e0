"""How many frames are planned together. More take less processor time each, and make reports older on the air."""

# A plan may last this much of a Doppler cycle. Holding one channel from its middle to its end then adds an error of
# 2 - 2 J0(pi * 0.03), or -24 dB.
_CYCLES_PER_PLAN = 0.03
# A smaller plan is tried after so many frames without a skip. Each try may cost skipped slots, so they are rare.
_CALM_FRAMES = 4096


class PlanSize:
    """As many as the fastest user allows; but more than that while slots would be skipped otherwise.

    Args:
        most: The most frames in a plan.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._size = 1
        self._skipped = 0
        # The least size at which the machine is thought to keep up.
        self._floor = 1
        self._floor_changed_at = 0
        self._floor_was_lowered = False
        self._calm_frames_needed = _CALM_FRAMES

    def choose(self, frame: int, doppler_cycles: float, skipped: int) -> int:
        """The number of frames in the next plan.

        Args:
            frame: The index of its first frame.
            doppler_cycles: The fastest user's Doppler shift, in cycles for each frame period.
            skipped: The slots skipped so far.
        """
        if skipped > self._skipped:
            self._raise_floor(frame)
        elif self._floor > 1 and frame - self._floor_changed_at > self._calm_frames_needed:
            self._lower_floor(frame)
        self._skipped = skipped

        allowed = self._most
        if doppler_cycles:
            allowed = int(min(_CYCLES_PER_PLAN / doppler_cycles, self._most))
        self._size = max(allowed, self._floor)
        return self._size

    def _raise_floor(self, frame: int) -> None:
        if self._floor_was_lowered:
            # A smaller size that was tried in vain is tried ever more seldom.
            self._calm_frames_needed *= 2
        self._floor = min(2 * self._size, self._most)
        self._floor_changed_at = frame
        self._floor_was_lowered = False

    def _lower_floor(self, frame: int) -> None:
        self._floor //= 2
        self._floor_changed_at = frame
        self._floor_was_lowered = True
