"""A train of bursts: what is sent in one go, and what was heard of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration.probe import SEARCH_SAMPLES

# A converter that clips gives its extreme value again and again. Noise gives it once or twice.
_LEAST_CLIPPED_VALUES = 8
# Each capture is followed by at least as long a silence, in which the host passes it on.
_PERIOD_OVER_CAPTURE = 2


@dataclass(frozen=True, eq=False)
class Sent:
    """What is to go out.

    Attributes:
        name: The step of the experiment, which names its files.
        purpose: What it is for, and how the room must be, as a sentence for whoever sends it.
        bursts: (bursts, antennas, samples) complex64, where 1 is full scale. Each is a frame with silence around it.
        pad_samples: The silence on each side.
        period_samples: From one burst's start to the next's.
        notes: What else must be kept with it, as JSON values.
    """

    name: str
    purpose: str
    bursts: Array
    pad_samples: int
    period_samples: int
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def frames(self) -> Array:
        """(bursts, antennas, frame_length), without the silence."""
        return self.bursts[..., self.pad_samples : self.bursts.shape[2] - self.pad_samples]

    @property
    def capture_samples(self) -> int:
        """How long a capture that starts with its burst must be, for any loop delay."""
        return self.bursts.shape[2] + SEARCH_SAMPLES


@dataclass(frozen=True, eq=False)
class Heard:
    """What came back.

    Attributes:
        samples: (bursts, channels, samples) complex64. The radar's channels come first, and then the users'.
        is_whole: (bursts,), false where the radio knows that a burst or its capture was spoilt.
        events: How often each thing went wrong, by name.
        notes: What else the radio knows, as JSON values.
    """

    samples: Array
    is_whole: Array
    events: dict[str, int] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def clipped_bursts(self, channels: slice) -> int:
        """In how many bursts one of these channels ran into its converter's limit, whatever the samples' scale."""
        is_clipped = np.zeros(len(self.samples), bool)
        for channel in self.samples[:, channels].swapaxes(0, 1):
            sizes = np.abs(np.ascontiguousarray(channel).view(np.float32))
            is_clipped |= np.count_nonzero(sizes == (sizes.max() or 1), axis=1) >= _LEAST_CLIPPED_VALUES
        return int(is_clipped.sum())


@dataclass(frozen=True, eq=False)
class Train:
    """Both halves of one exchange."""

    sent: Sent
    heard: Heard


def padded(frames: Array, pad_samples: int) -> Array:
    """(bursts, antennas, samples) as complex64, with silence before and after each."""
    return np.pad(frames.astype(np.complex64, copy=False), ((0, 0), (0, 0), (pad_samples, pad_samples)))


def shortest_period_samples(frame_length: int, pad_samples: int) -> int:
    """No burst may reach into another's capture."""
    return _PERIOD_OVER_CAPTURE * (frame_length + 2 * pad_samples) + SEARCH_SAMPLES
