"""What a Link Transmitter knows of the Burst Scheduler behind it, from its `slots` messages."""

import math
import time
import warnings
from typing import Any, NamedTuple

from gr_slpisac import checks
from gr_slpisac.blocks.core.messages import fields_of

# A scheduler may have one burst in hand, and the next waiting.
_BURSTS_AHEAD = 2
# A scheduler that has not got its burst after so long never will,
_LONGEST_PASSAGE_S = 0.7
# unless the whole process stood still. GNU Radio wakes a waiting source four times a second, so this many looks tell.
_LOOKS_TO_BE_SURE = 4


class SlotsMessage(NamedTuple):
    """A Burst Scheduler had `skipped` slots by `frame`. It has `taken` so many frames, `burst_frames` at once.

    One that asks for its frames has `wanted` so many by now, and `frame` is on the air at the host's `air_s`.
    """

    frame: int
    skipped: int
    period_s: float
    taken: int
    burst_frames: int
    wanted: int
    air_s: float


def slots_of(message: Any) -> SlotsMessage:
    optional = ("taken", "burst_frames", "wanted", "air_s")
    fields = fields_of(message, "slots", "frame", "skipped", "period_s", optional=optional)
    return SlotsMessage(
        frame=checks.whole("frame", fields["frame"]),
        skipped=checks.whole("skipped", fields["skipped"]),
        period_s=checks.real("period_s", fields["period_s"], positive=True),
        taken=checks.whole("taken", fields.get("taken", 0)),
        burst_frames=checks.whole("burst_frames", fields.get("burst_frames", 0)),
        wanted=checks.whole("wanted", fields.get("wanted", 0)),
        air_s=checks.real("air_s", fields["air_s"]) if "air_s" in fields else math.nan,
    )


class SchedulerPace:
    """Behind a scheduler the buffer is roomy, so its word holds the queue short. Until it speaks, nothing waits.

    Args:
        first_frame: The index of the first frame after a start. Those before it are gone from the buffers.
    """

    def __init__(self, first_frame: int) -> None:
        self.first_frame = first_frame
        self._taken = first_frame
        self._wanted = 0
        self._newest: SlotsMessage | None = None
        # Frames beyond those wanted, for blocks on the way that hold samples back.
        self._extra_frames = 0
        # The `time.monotonic()` of each look since the wanted frames were all made.
        self._vain_looks_s: list[float] = []

    def note(self, slots: SlotsMessage) -> None:
        self._newest = slots
        self._vain_looks_s = []
        self._taken = max(self._taken, slots.taken)
        if slots.wanted:
            # After an unlock() the scheduler waits for a whole burst, whatever it said before.
            self._wanted = max(self._wanted, slots.wanted, self.first_frame + slots.burst_frames)

    @property
    def asks(self) -> bool:
        """Whether the scheduler asks for each burst."""
        return self._wanted > 0

    def has_taken(self, frames: int) -> bool:
        return self._taken >= frames

    def is_due(self, frame: int, plan_frames: int = 0) -> bool:
        """Whether to make the frame of this index now. `plan_frames` is the size of the newest plan."""
        if self.asks:
            if frame >= self._wanted + self._extra_frames and self._taken < self._wanted:
                self._look_for_held_samples()
            return frame < self._wanted + self._extra_frames
        if not (self._newest and self._newest.burst_frames):
            return True
        # Half a plan more covers the time that the next plan takes.
        return frame - self._taken <= _BURSTS_AHEAD * self._newest.burst_frames + plan_frames // 2

    def _look_for_held_samples(self) -> None:
        """An FFT filter, for one, keeps a frame's end until the next frame comes. Both blocks would wait for ever."""
        looks_s = self._vain_looks_s
        looks_s.append(time.monotonic())
        if len(looks_s) < _LOOKS_TO_BE_SURE or looks_s[-1] - looks_s[0] < _LONGEST_PASSAGE_S:
            return
        self._vain_looks_s = []
        self._extra_frames += 1
        warnings.warn(
            "Link Transmitter: a block before the Burst Scheduler holds samples back, so frames are precoded earlier, "
            "and their CSI is older on the air",
            stacklevel=1,
        )

    def air_s(self, frame: int) -> float:
        """The `time.monotonic()` at which a recent frame is on the air; NaN if the scheduler does not say."""
        newest = self._newest
        return newest.air_s + (frame - newest.frame) * newest.period_s if newest else math.nan
