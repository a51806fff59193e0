"""Noticing that a user's analogue-to-digital converter (ADC) clips.

Clipping piles values of I and Q up at one level, whatever the scale of a recording.
"""

import numpy as np

from gr_slpisac.arrays import Array

# About one short frame.
_WINDOW_SAMPLES = 2048
# A radio's DC and IQ corrections move the rails a little apart, so values within 1% of the largest count.
_AT_THE_RAIL = 0.99
# Of I's values, and of Q's: 0.4%. Noise has one or two there.
_FEWEST_AT_THE_RAIL = 8
# A constant or a limited envelope piles up too, but on a circle. Clipping I and Q apart leaves a square, with corners.
_LEAST_CORNER = 1.1
# A signal of a few of the converter's steps piles up at each of them, and is too weak rather than too strong.
_FEWEST_STEPS = 16
# Each clipped window scores 1. Less than this may be one burst of another transmitter.
_SCORE_TO_NAME = 4
# Each frame takes this off, so such bursts do not add up over a long run.
_FORGIVEN_PER_FRAME = 0.1
# Once the gain is put right, the verdict changes within some hundreds of frames.
_HIGHEST_SCORE = 32


class ClipDetector:
    """Looks at every sample of a stream, whether or not frames are found in it."""

    def __init__(self) -> None:
        self._rest = np.zeros(0, np.complex64)
        self._frames = 0
        self._score = 0.0

    @property
    def is_clipping(self) -> bool:
        """Whether it has lately happened often enough to matter."""
        return self._score >= _SCORE_TO_NAME

    def push(self, samples: Array, frames: int) -> None:
        """Take the part of the stream that the receiver has just had.

        Args:
            samples: (samples,) complex baseband, of any length.
            frames: How many the receiver has found so far.
        """
        samples = np.concatenate([self._rest, samples], dtype=np.complex64)
        end = len(samples) - len(samples) % _WINDOW_SAMPLES
        self._rest = samples[end:]
        # (windows, values), with I and Q in turn.
        levels = np.abs(samples[:end].view(np.float32)).reshape(-1, 2 * _WINDOW_SAMPLES)
        clipped_windows = sum(map(_is_clipped, levels, levels.max(axis=1).tolist()))
        forgiven = _FORGIVEN_PER_FRAME * (frames - self._frames)
        self._frames = frames
        self._score = min(max(self._score + clipped_windows - forgiven, 0), _HIGHEST_SCORE)


def _is_clipped(levels: Array, rail: float) -> bool:
    is_at_rail = levels > _AT_THE_RAIL * rail
    # Nearly every window ends here.
    if np.count_nonzero(is_at_rail) < 2 * _FEWEST_AT_THE_RAIL:
        return False
    if is_at_rail.reshape(-1, 2).sum(axis=0).min() < _FEWEST_AT_THE_RAIL:
        return False
    shares = levels / rail
    has_corners = np.hypot(shares[::2], shares[1::2]).max() > _LEAST_CORNER
    has_fine_steps = shares[shares > 0].min() < 1 / _FEWEST_STEPS
    return bool(has_corners and has_fine_steps)
