"""Noticing that a user's spectrum is inverted, as by swapped I and Q: its stream's conjugate then has the frames."""

from collections.abc import Mapping

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.sync import FrameFinder
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.waveform import FrameConfig

# One frame may be found by chance.
_FEWEST_FRAMES = 2
# With so many the matter is settled, and the second search ends.
_ENOUGH_FRAMES = 32
# A chirp at a wrong CFO fits now and then either way up, so the conjugate must give this many times the frames.
_LEAST_FRAME_RATIO = 2


class InversionDetector:
    """Searches the conjugate for frames, but only while the receiver refuses most of the preambles that it hears.

    Args:
        config: The frame configuration.

    Attributes:
        is_inverted: The verdict so far.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._finder = FrameFinder(config)
        self._mirrored_frames = 0
        self.is_inverted = False

    def push(self, samples: Array, rejections: Mapping[Rejection, int], frames: int) -> None:
        """Take the part of the stream that the receiver has just had.

        Args:
            samples: (samples,) complex baseband, of any length.
            rejections: The receiver's so far.
            frames: How many it has found so far.
        """
        refused = rejections.get(Rejection.NO_SOUNDING, 0) + rejections.get(Rejection.PREAMBLE_MISMATCH, 0)
        is_settled = self.is_inverted and self._mirrored_frames >= _ENOUGH_FRAMES
        if refused > frames and not is_settled:
            self._mirrored_frames += sum(1 for _ in self._finder.push(samples.conj()))
        self.is_inverted = self._mirrored_frames >= max(_FEWEST_FRAMES, _LEAST_FRAME_RATIO * frames)
