"""Coherent integration over many frames, and moving target indication (MTI), which removes static clutter.

A frame is kept as two small sums over its symbols, Y X^H and X X^H on each subcarrier. They are enough to
fit and cancel any slow echo exactly, whatever data the frame carried.
"""

from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.radar.aperture import Aperture
from gr_slpisac.radar.estimator import Estimate, estimate_frame, find_targets
from gr_slpisac.radar.range_doppler import spectra
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

_LARGEST_INTERVAL_VALUES = 1 << 26


def frame_sums(config: FrameConfig, tx: Array, rx: Array) -> tuple[Array, Array]:
    """(carriers, rx antennas, antennas) and (carriers, antennas, antennas), from one frame's streams."""
    # A window that starts a little early keeps the next symbol's leading edge out of strong leakage.
    early = min(2, config.cp_length // 4)
    sent = (spectra(config, tx) * config.active).transpose(2, 0, 1).astype(complex)
    heard = (spectra(config, rx, early) * delay_ramp(config.num_carriers, -early)).transpose(2, 0, 1)
    adjoint = sent.conj().swapaxes(1, 2)
    return heard @ adjoint, sent @ adjoint


def without_static(cross: Array, gram: Array) -> Array:
    """Take the least-squares fit of a fixed MIMO channel out of (frames, carriers, ...) sums."""
    return cross - (cross.sum(axis=0) @ np.linalg.pinv(gram.sum(axis=0), 1e-10, hermitian=True)) @ gram


class _IntervalAperture(Aperture):
    """Frames are the snapshots. Missing ones are zero in both sums, and so count for nothing."""

    def __init__(self, config: FrameConfig, cross: Array, gram: Array, period_s: float, remove_clutter: bool) -> None:
        super().__init__(config, len(cross), period_s, gram.sum(axis=(0, 1)))
        self._gram, self._remove_clutter = gram, remove_clutter
        self._left = self._filtered(cross)

    def _filtered(self, cross: Array) -> Array:
        return self.array.combine(without_static(cross, self._gram) if self._remove_clutter else cross)

    def products(self, frequencies: Array | None = None) -> Array:
        return self._left

    def cancel(self, frequencies: Array) -> object:
        config = self.config
        toward, back = (each.conj() for each in self.array.steering(frequencies[2]))
        phases = np.exp(
            -1j * np.add.outer(frequencies[0] * np.arange(len(self._gram)), frequencies[1] * config.carrier_indices)
        )
        beam = (toward @ self._gram) * phases[..., None]
        echo = self._filtered(back[:, None] * beam[:, :, None])
        own = self.moments(echo, frequencies)[0, 0, 0]
        echo *= (
            self.moments(self._left, frequencies)[0, 0, 0] / own if abs(own) > 1e-9 * self.energy(frequencies[2]) else 0
        )
        self._left = self._left - echo
        return echo

    def restore(self, cancelled: Any) -> None:
        self._left = self._left + cancelled


class Integrator:
    """Takes frames one by one, and gives an `Estimate` for each interval of `settings.integrate_frames`.

    Frames lie on a grid of `period_samples`, which is the frame's length unless they are bursts. Memory
    holds one interval, however long the stream.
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
        """Take one frame's streams and the time of its first sample. A frame with a NaN counts as missing."""
        config, length = self._config, self._settings.integrate_frames
        self._origin = time_samples if self._origin is None else self._origin
        elapsed = time_samples - self._origin
        if not (np.isfinite(tx).all() and np.isfinite(rx).all()):
            return []
        if length == 1:
            return [estimate_frame(config, tx, rx, self._settings, elapsed / config.sample_rate_hz)]
        slot, offset = divmod(elapsed, self._period)
        if offset:
            raise InputError(f"a frame starts {offset} samples off the grid of {self._period}; set the frame period")
        finished = [] if 0 <= slot - self._start < length else self.flush()
        self._start = slot - slot % length
        self._sums[slot % length] = frame_sums(config, tx, rx)
        return finished + self.flush() if slot % length == length - 1 else finished

    def flush(self) -> list[Estimate]:
        """The estimate from an unfinished interval, if it has at least half its frames."""
        sums, self._sums, length = self._sums, {}, self._settings.integrate_frames
        if len(sums) < max(2, length // 2):
            return []
        cross, gram = (np.zeros((length, *part.shape), complex) for part in next(iter(sums.values())))
        for slot in sums:
            cross[slot], gram[slot] = sums[slot]
        period_s = self._period / self._config.sample_rate_hz
        aperture = _IntervalAperture(self._config, cross, gram, period_s, self._settings.remove_clutter)
        return [find_targets(aperture, self._settings, (self._start + (length - 1) / 2) * period_s)]
