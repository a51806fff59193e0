"""Coherent integration over many frames.

A frame is kept as two small sums over its symbols, Y X^H and X X^H on each subcarrier. They are enough to
fit and cancel any slow echo exactly, whatever data the frame carried.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import dft
from gr_slpisac.radar.bursts.judge import JudgedBursts, judge_bursts
from gr_slpisac.radar.estimation.estimate import Estimate
from gr_slpisac.radar.estimation.estimator import estimate_frame, find_targets
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.virtual_array import virtual_array_of
from gr_slpisac.radar.maps.look import LookMap, frame_look, interval_look
from gr_slpisac.radar.moving.alignment import AlignedBursts, with_bursts_aligned
from gr_slpisac.radar.moving.clutter import without_static
from gr_slpisac.radar.moving.near_ranges import NearRanges, near_ranges_of
from gr_slpisac.radar.moving.search import find_moving
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig, extract_payload
from gr_slpisac.waveform.delay import delay_ramp

__all__ = ["Integrator", "Interval", "frame_sums", "without_static"]

# An interval's sums may take 1 GiB, at 16 bytes for each value.
_LARGEST_INTERVAL_VALUES = 1 << 26
# Aligning takes part of each walker with it, so the search for those deals with less phase noise by itself. Tuned.
_SMALL_PHASE_RAD = 0.05
# A window that starts this early keeps the next symbol's leading edge out of strong leakage.
_EARLY_SAMPLES = 2
# So many of the stream's first bursts are kept, to show a slip later on. Their median outvotes two bad ones.
_FIRST_BURSTS = 5


class FrameSums(NamedTuple):
    """Sums over a frame's symbols.

    Attributes:
        cross: (..., carriers, rx antennas, antennas), of Y X^H.
        gram: (..., carriers, antennas, antennas), of X X^H.
    """

    cross: Array
    gram: Array


class FrameStreams(NamedTuple):
    """A frame's (antennas, frame_length) samples sent, and (rx antennas, frame_length) samples heard."""

    tx: Array
    rx: Array


def frame_sums(config: FrameConfig, tx: Array, rx: Array, early_samples: int = _EARLY_SAMPLES) -> FrameSums:
    """The sums of one frame, or of each of several.

    Args:
        config: The frame configuration.
        tx: ([frames,] antennas, frame_length) samples sent.
        rx: ([frames,] rx antennas, frame_length) samples heard.
        early_samples: Each symbol's window starts so far into its prefix, up to a quarter of it.
    """
    # Most of a short prefix is left for the echoes' delays.
    early = min(early_samples, config.cp_length // 4)
    # Y and X are stacked, so that one transform and one product serve both sums.
    windows = np.concatenate([extract_payload(config, rx, early), extract_payload(config, tx)], axis=-3)
    # (..., carriers, rx antennas + antennas, symbols)
    stacked = np.moveaxis(dft(windows), -1, -3).astype(complex, "C")
    receivers = rx.shape[-2]
    sent = stacked[..., receivers:, :]
    sums = stacked @ sent.conj().swapaxes(-1, -2)
    weights = _sum_weights(config, early)
    return FrameSums(sums[..., :receivers, :] * weights.cross, sums[..., receivers:, :] * weights.gram)


@lru_cache(maxsize=16)
def _sum_weights(config: FrameConfig, early: int) -> FrameSums:
    """(carriers, 1, 1) for each sum. They drop the unused subcarriers, scale the DFT, and undo the early window."""
    is_used = config.active
    if config.num_active > 1:
        # DC holds the receiver's offset and the transmitter's carrier.
        is_used = is_used & (config.carrier_indices != 0)
    scale = np.where(is_used, 1 / config.num_carriers, 0j)
    advance = delay_ramp(config.num_carriers, -early)
    return FrameSums(cross=(scale * advance)[:, None, None], gram=scale[:, None, None])


@dataclass(frozen=True, eq=False)
class Interval:
    """A finished interval, which any thread may `search`.

    Attributes:
        config: The frame configuration.
        settings: The estimator's settings.
        period_s: From one slot to the next.
        time_s: The time of its middle slot, from the stream's first frame.
        frames: The sums of each slot that has a frame; or, in an interval of one frame, that frame's streams.
        first_sums: Those of the stream's first few bursts, whose timing is taken for the right one.
    """

    config: FrameConfig
    settings: RadarSettings
    period_s: float
    time_s: float
    frames: dict[int, FrameSums] | dict[int, FrameStreams]
    first_sums: FrameSums | None = None

    def search(self) -> Estimate:
        """Find its targets."""
        config = self.config
        settings = self.settings
        if settings.integrate_frames == 1:
            tx, rx = self.frames[0]
            return estimate_frame(config, tx, rx, settings, self.time_s)
        judged = self._judged
        if not (settings.remove_clutter and judged.gram.any()):
            aperture = IntervalAperture(config, self._aligned.cross, judged.gram, self.period_s)
            found = find_targets(aperture, settings, self.time_s)
        elif (near := near_ranges_of(config, settings.max_range_m)).group_size > 1:
            found = self._search_near(near)
        else:
            found = self._search_movers(config, self._aligned.cross, judged.gram, self._aligned.is_aligned)
        return replace(found, bursts=judged.counts)

    def look(self, angle_deg: float, filter_name: str | None = None) -> LookMap:
        """Its map toward one angle. Only what is static is cancelled, and that only with `remove_clutter`.

        Args:
            angle_deg: The look.
            filter_name: "matched" or "reciprocal", in place of the settings' own.
        """
        settings = replace(self.settings, filter=filter_name or self.settings.filter)
        if settings.integrate_frames == 1:
            tx, rx = self.frames[0]
            return frame_look(self.config, settings, tx, rx, angle_deg)
        return interval_look(self.config, settings, self._aligned.cross, self._judged.gram, self.period_s, angle_deg)

    def _search_movers(self, config: FrameConfig, cross: Array, gram: Array, is_aligned: bool) -> Estimate:
        weights = self._judged.weights
        return find_moving(config, cross, gram, self.period_s, self.settings, self.time_s, is_aligned, weights)

    def _search_near(self, near: NearRanges) -> Estimate:
        judged = self._judged
        aligned = self._align(*near.plain_sums(judged.cross, judged.gram))
        cross, gram, moving = near.sums(judged.cross * aligned.factors[:, None, None, None], judged.gram)
        found = self._search_movers(near.config, cross, gram, aligned.is_aligned)
        detections = [each for each in found.detections if not near.is_folded(each, moving, self.period_s)]
        return replace(found, detections=detections)

    @cached_property
    def _judged(self) -> JudgedBursts:
        # Where static echoes are targets, one that has moved must not be taken for a slip.
        first_sums = self.first_sums if self.settings.remove_clutter else None
        return judge_bursts(self.config, *self._stacked_sums(), first_sums)

    @cached_property
    def _aligned(self) -> AlignedBursts:
        return self._align(self._judged.cross, self._judged.gram)

    def _align(self, cross: Array, gram: Array) -> AlignedBursts:
        least_rad = _SMALL_PHASE_RAD if self.settings.remove_clutter else 0.0
        return with_bursts_aligned(virtual_array_of(self.config), cross, gram, least_rad)

    def _stacked_sums(self) -> FrameSums:
        """With the slots as their first axis, and zero where a frame is missing."""
        num_slots = self.settings.integrate_frames
        any_cross, any_gram = self.frames[min(self.frames)]
        cross = np.zeros((num_slots, *any_cross.shape), complex)
        gram = np.zeros((num_slots, *any_gram.shape), complex)
        for slot, sums in self.frames.items():
            cross[slot], gram[slot] = sums
        return FrameSums(cross, gram)


class Integrator:
    """Takes frames one by one, and gives an `Estimate` for each interval of `settings.integrate_frames`.

    Memory holds one interval, however long the stream.

    Args:
        config: The frame configuration.
        settings: The estimator's settings.
        period_samples: The step of the grid on which frames lie: the frame's length, unless they are bursts.
    """

    def __init__(self, config: FrameConfig, settings: RadarSettings, period_samples: int | None = None) -> None:
        self._config = config
        self._settings = settings
        self._period = checks.whole("period_samples", period_samples or config.frame_length, config.frame_length)
        if settings.remove_clutter and settings.integrate_frames < 2:
            raise InputError("remove_clutter needs integrate_frames of 2 or more, to tell moving from static")
        values_per_frame = config.num_antennas * (config.num_antennas + config.num_rx_antennas) * config.num_carriers
        if settings.integrate_frames > 1:
            limits.check_size("an interval", settings.integrate_frames * values_per_frame, _LARGEST_INTERVAL_VALUES)
        # The time of the first frame. Slots count periods from there.
        self._origin_samples: int | None = None
        # The interval that is being filled: its first slot, and its frames by their slots within it.
        self._first_slot = 0
        self._sums: dict[int, FrameSums] = {}
        self._first_sums: FrameSums | None = None

    def add(self, tx: Array, rx: Array, time_samples: int) -> list[Estimate]:
        """Take one frame, and return the estimates that it completes. A frame with a NaN counts as missing.

        Args:
            tx: (antennas, frame_length) samples sent.
            rx: (rx antennas, frame_length) samples heard.
            time_samples: The time of its first sample.
        """
        return [interval.search() for interval in self.collect(tx, rx, time_samples)]

    def flush(self) -> list[Estimate]:
        """The estimate from an unfinished interval, if it has at least half its frames."""
        return [interval.search() for interval in self.finish()]

    def collect(self, tx: Array, rx: Array, time_samples: int) -> list[Interval]:
        """As `add`, but it leaves the search, which takes nearly all the time, to the caller.

        Args:
            tx: (antennas, frame_length) samples sent.
            rx: (rx antennas, frame_length) samples heard.
            time_samples: The time of the frame's first sample.
        """
        return self.collect_all(tx[None], rx[None], [time_samples])

    def collect_all(self, tx: Array, rx: Array, times_samples: Sequence[int]) -> list[Interval]:
        """As `collect`, for several frames.

        Args:
            tx: (frames, antennas, frame_length) samples sent.
            rx: (frames, rx antennas, frame_length) samples heard.
            times_samples: (frames,), the time of each one's first sample.
        """
        if self._origin_samples is None:
            self._origin_samples = times_samples[0]
        elapsed_samples = [time - self._origin_samples for time in times_samples]
        if self._settings.integrate_frames == 1:
            return [self._alone(tx[frame], rx[frame], elapsed_samples[frame]) for frame in _finite_frames(tx, rx)]

        with np.errstate(invalid="ignore", over="ignore"):
            cross, gram = frame_sums(self._config, tx, rx)
        finished = []
        for frame in _finite_frames(cross, gram):
            finished += self._put_in_slot(FrameSums(cross[frame], gram[frame]), elapsed_samples[frame])
        return finished

    def _alone(self, tx: Array, rx: Array, elapsed_samples: int) -> Interval:
        """An interval of one frame."""
        time_s = elapsed_samples / self._config.sample_rate_hz
        return Interval(self._config, self._settings, period_s=0.0, time_s=time_s, frames={0: FrameStreams(tx, rx)})

    def _put_in_slot(self, sums: FrameSums, elapsed_samples: int) -> list[Interval]:
        """Keep one frame, and return the intervals that it ends: by being their last, or by lying outside them."""
        num_slots = self._settings.integrate_frames
        slot, offset = divmod(elapsed_samples, self._period)
        if offset:
            raise InputError(f"a frame starts {offset} samples off the grid of {self._period}; set the frame period")
        own_slot = slot % num_slots
        first_slot = slot - own_slot
        finished = []
        if first_slot != self._first_slot:
            finished += self.finish()
            self._first_slot = first_slot
        self._sums[own_slot] = sums
        if own_slot == num_slots - 1:
            finished += self.finish()
        return finished

    def finish(self) -> list[Interval]:
        """As `flush`, without the search: end the interval that is being filled. It needs half of its frames."""
        num_slots = self._settings.integrate_frames
        sums = self._sums
        self._sums = {}
        if len(sums) < max(2, num_slots // 2):
            return []
        period_s = self._period / self._config.sample_rate_hz
        middle_slot = self._first_slot + (num_slots - 1) / 2
        interval = Interval(self._config, self._settings, period_s, middle_slot * period_s, sums, self._first_sums)
        if self._first_sums is None:
            first = [sums[slot] for slot in sorted(sums)[:_FIRST_BURSTS]]
            self._first_sums = FrameSums(*map(np.array, zip(*first, strict=True)))
        return [interval]


def _finite_frames(*arrays: Array) -> list[int]:
    """The frames at which none of these (frames, ...) arrays has a NaN or an infinity."""
    with np.errstate(invalid="ignore", over="ignore"):
        # A sum is finite only if all its terms are, and is quicker to test.
        totals = [values.sum(axis=tuple(range(1, values.ndim))) for values in arrays]
    return np.flatnonzero(np.isfinite(totals).all(axis=0)).tolist()
