"""When channel estimates were taken: the pauses among them, and the Doppler shifts that they can show."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gr_slpisac.arrays import Array

# Twice the 4 bins of a Hann window's main lobe, so that there are Doppler shifts outside the static paths' own.
LEAST_SNAPSHOTS = 8
# A walker's echo holds its Doppler shift for about this long, so a shorter gap can be bridged.
_LEAST_PAUSE_S = 0.1
# Packets that come at random leave a gap of this many mean steps once in ten million.
_PAUSE_STEPS = 16
# The pace of the packets may change, so a gap is compared with those of about one map around it.
_NEIGHBOURS = 65
# A median gap that is this many times under the mean lies within a burst. Above that, packets were only lost.
_BURST_RATIO = 4.0
# A median gap that is this many times over the mean lies between pairs of packets.
_PAIR_RATIO = 1.25
# Lost packets add rows up to this many, which the longest live map has anyway.
_MOST_ROWS = 4096
# Times within this share of a step of an even grid raise sidelobes of under -40 dB in a map of 64.
_EVEN_WITHIN_STEPS = 0.05


def stretches(times_s: Array) -> list[slice]:
    """The runs of estimates between pauses. Some may be too short for a map.

    Args:
        times_s: (snapshots,), in order.
    """
    gaps_s = np.diff(times_s)
    is_pause = gaps_s > _LEAST_PAUSE_S
    if len(times_s) <= LEAST_SNAPSHOTS or not is_pause.any():
        return [slice(0, len(times_s))]
    # Over several gaps, so that short bursts count at their mean pace.
    steps_s = (times_s[LEAST_SNAPSHOTS:] - times_s[:-LEAST_SNAPSHOTS]) / LEAST_SNAPSHOTS
    usual_s = ndimage.median_filter(steps_s, min(_NEIGHBOURS, len(steps_s)), mode="reflect")
    nearest = np.clip(np.arange(len(gaps_s)) - LEAST_SNAPSHOTS // 2, 0, len(usual_s) - 1)
    is_pause &= gaps_s > _PAUSE_STEPS * usual_s[nearest]
    edges = [0, *(np.flatnonzero(is_pause) + 1).tolist(), len(times_s)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def can_be_mapped(times_s: Array) -> bool:
    """Whether there are enough estimates for a map, and time passes among them.

    Args:
        times_s: (snapshots,), in order.
    """
    return len(times_s) >= LEAST_SNAPSHOTS and bool(times_s[-1] > times_s[0])


@dataclass(frozen=True)
class DopplerGrid:
    """The Doppler shifts of a map: those of an FFT over evenly spaced estimates.

    Attributes:
        rows: The number of shifts, and of those estimates.
        step_s: From one of those estimates to the next.
    """

    rows: int
    step_s: float

    @classmethod
    def for_times(cls, times_s: Array) -> "DopplerGrid":
        """As wide as the pace of the estimates allows, and as fine as their duration.

        Args:
            times_s: (snapshots,), in order, and without a pause.
        """
        gaps_s = np.diff(times_s)
        mean_s = float(gaps_s.mean())
        median_s = float(np.median(gaps_s))
        if not mean_s / _BURST_RATIO <= median_s <= mean_s * _PAIR_RATIO:
            return cls(len(times_s), mean_s)
        rows_per_snapshot = min(round(mean_s / median_s), max(_MOST_ROWS // len(times_s), 1))
        return cls(len(times_s) * rows_per_snapshot, median_s)

    @property
    def duration_s(self) -> float:
        return self.rows * self.step_s

    @property
    def step_hz(self) -> float:
        return 1 / self.duration_s

    @property
    def dopplers_hz(self) -> Array:
        return (np.arange(self.rows) - self.rows // 2) * self.step_hz

    def is_even(self, times_s: Array) -> bool:
        """Whether these times follow each other by the grid's step.

        Args:
            times_s: (snapshots,), in order.
        """
        return bool(np.ptp(times_s - self.step_s * np.arange(len(times_s))) <= _EVEN_WITHIN_STEPS * self.step_s)
