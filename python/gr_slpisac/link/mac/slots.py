"""When each frame goes on the air."""

import bisect

# This bounds the memory. A report is never about a frame from so many skips ago.
_REMEMBERED_SKIPS = 4096


class SlotClock:
    """Frames follow each other one period apart, but for the slots that a radio says it skipped.

    Args:
        period_s: From one slot to the next, until the radio says otherwise.
    """

    def __init__(self, period_s: float) -> None:
        self.period_s = period_s
        # From frame `_frames[i]` on, `_skipped[i]` slots have gone by empty.
        self._frames = [0]
        self._skipped = [0]

    def note(self, frame: int, skipped: int, period_s: float) -> None:
        """By this frame, `skipped` frame periods have gone by empty."""
        self.period_s = period_s
        if frame >= self._frames[-1] and skipped != self._skipped[-1]:
            self._frames = [*self._frames[-_REMEMBERED_SKIPS:], frame]
            self._skipped = [*self._skipped[-_REMEMBERED_SKIPS:], skipped]

    @property
    def skipped(self) -> int:
        """The slots skipped so far."""
        return self._skipped[-1]

    def slot(self, frame: int) -> int:
        """A frame's time, in periods. One still to be sent is taken to make its slot."""
        last_note = max(bisect.bisect_right(self._frames, frame) - 1, 0)
        return frame + self._skipped[last_note]
