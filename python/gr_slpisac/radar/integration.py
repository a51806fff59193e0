"""Coherent integration over many frames.

A frame is kept as two small sums over its symbols, Y X^H and X X^H on each subcarrier. They are enough to
fit and cancel any slow echo exactly, whatever data the frame carried.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import dft
from gr_slpisac.radar.estimation.estimator import Estimate, estimate_frame, find_targets
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.virtual_array import virtual_array_of
from gr_slpisac.radar.moving.clutter import with_bursts_aligned, without_static
from gr_slpisac.radar.moving.search import find_moving
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig, extract_payload
from gr_slpisac.waveform.delay import delay_ramp

__all__ = ["Integrator", "Interval", "frame_sums", "without_static"]

_LARGEST_INTERVAL_VALUES = 1 << 26
# Aligning takes part of each walker with it, so the search for those deals with less phase noise by itself.
_SMALL_PHASE_RAD = 0.05


def frame_sums(config: FrameConfig, tx: Array, rx: Array) -> tuple[Array, Array]:
    """(carriers, rx antennas, antennas) and (carriers, antennas, antennas), from one frame's streams.

    Streams of (frames, antennas, samples) give those of each frame.
    """
    # A window that starts a little early keeps the next symbol's leading edge out of strong leakage.
    early = min(2, config.cp_length // 4)
    windows = np.concatenate([extract_payload(config, rx, early), extract_payload(config, tx)], axis=-3)
    both = np.moveaxis(dft(windows), -1, -3).astype(complex, "C")
    receivers = rx.shape[-2]
    sums = both @ both[..., receivers:, :].conj().swapaxes(-1, -2)
    to_cross, to_gram = _sum_weights(config, early)
    return sums[..., :receivers, :] * to_cross, sums[..., receivers:, :] * to_gram


@lru_cache(maxsize=16)
def _sum_weights(config: FrameConfig, early: int) -> tuple[Array, Array]:
    # DC holds the receiver's offset and the transmitter's carrier.
    used = (config.active & ((config.carrier_indices != 0) | (config.num_active == 1))) / config.num_carriers
    return (used * delay_ramp(config.num_carriers, -early))[:, None, None], used[:, None, None].astype(complex)


@dataclass(frozen=True, eq=False)
class Interval:
    """A finished interval, which any thread may `search`. `frames` has each slot's sums, or one frame's streams."""

    config: FrameConfig
    settings: RadarSettings
    period_s: float
    time_s: float
    frames: dict[int, Any]

    def search(self) -> Estimate:
        config, settings = self.config, self.settings
        if settings.integrate_frames == 1:
            tx, rx = self.frames[0]
            return estimate_frame(config, tx, rx, settings, self.time_s)
        first = next(iter(self.frames.values()))
        cross, gram = (np.zeros((settings.integrate_frames, *part.shape), complex) for part in first)
        for slot, sums in self.frames.items():
            cross[slot], gram[slot] = sums
        least_rad = _SMALL_PHASE_RAD * settings.remove_clutter
        cross, is_aligned = with_bursts_aligned(virtual_array_of(config), cross, gram, least_rad)
        if settings.remove_clutter and gram.any():
            return find_moving(config, cross, gram, self.period_s, settings, self.time_s, is_aligned)
        return find_targets(IntervalAperture(config, cross, gram, self.period_s), settings, self.time_s)


class Integrator:
    """Takes frames one by one, and gives an `Estimate` for each interval of `settings.integrate_frames`.

    Memory holds one interval, however long the stream.

    Args:
        config: The frame configuration.
        settings: The estimator's settings.
        period_samples: The step of the grid on which frames lie: the frame's length, unless they are bursts.
    """

    def __init__(self, config: FrameConfig, settings: RadarSettings, period_samples: int | None = None) -> None:
        self._config, self._settings = config, settings
        self._period = checks.whole("period_samples", period_samples or config.frame_length, config.frame_length)
        if settings.remove_clutter and settings.integrate_frames < 2:
            raise InputError("remove_clutter needs integrate_frames of 2 or more, to tell moving from static")
        width = config.num_antennas * (config.num_antennas + config.num_rx_antennas) * config.num_carriers
        if settings.integrate_frames > 1:
            limits.check_size("an interval", settings.integrate_frames * width, _LARGEST_INTERVAL_VALUES)
        self._origin: int | None = None
        self._start = 0
        self._sums: dict[int, tuple[Array, Array]] = {}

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
        return [interval.search() for interval in self._finish()]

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
        config, length, finished = self._config, self._settings.integrate_frames, []
        origin = self._origin = times_samples[0] if self._origin is None else self._origin
        with np.errstate(invalid="ignore", over="ignore"):
            parts = frame_sums(config, tx, rx) if length > 1 else (tx, rx)
            are_finite = np.isfinite([each.sum(axis=tuple(range(1, each.ndim))) for each in parts]).all(axis=0)
        for frame in np.flatnonzero(are_finite).tolist():
            elapsed, own = times_samples[frame] - origin, (parts[0][frame], parts[1][frame])
            if length == 1:
                finished.append(Interval(config, self._settings, 0.0, elapsed / config.sample_rate_hz, {0: own}))
                continue
            slot, offset = divmod(elapsed, self._period)
            if offset:
                raise InputError(
                    f"a frame starts {offset} samples off the grid of {self._period}; set the frame period"
                )
            finished += [] if 0 <= slot - self._start < length else self._finish()
            self._start, self._sums[slot % length] = slot - slot % length, own
            finished += self._finish() if slot % length == length - 1 else []
        return finished

    def _finish(self) -> list[Interval]:
        sums, self._sums, length = self._sums, {}, self._settings.integrate_frames
        if len(sums) < max(2, length // 2):
            return []
        period_s = self._period / self._config.sample_rate_hz
        return [Interval(self._config, self._settings, period_s, (self._start + (length - 1) / 2) * period_s, sums)]
