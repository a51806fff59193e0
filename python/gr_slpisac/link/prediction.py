"""Predicting a user's channel to the time on air, from reports at any times.

It is a Wiener filter for Clarke's fading around a part that stands still. The Doppler shift, that part's share and
the noise are those under which the recent reports are likeliest.
"""

import itertools
import math
from collections import deque

import numpy as np
from scipy import linalg, special

from gr_slpisac.arrays import Array, squared_magnitude

_MOST_REPORTS, _MOST_GROUPS = 512, 48
# Reports are averaged in groups, so that about this many groups span the age.
_GROUPS_PER_AGE = 14
_REPORTS_PER_FIT = 12
# Doppler shifts in cycles for each frame period, the shares of the power that move, and factors on the noise.
_GRID = (2.0 ** np.arange(-16, -0.9, 0.25), 4.0 ** np.arange(-5, 1), 2.0 ** np.arange(-1, 15))
_COARSE = (range(0, len(_GRID[0]), 4), (1, 3, 5), (1,))
# Following the common phase and timing spreads a little of the power past the highest Doppler shift.
_SPREAD = 0.04
_MODE_OVER_NOISE = 2.0
_ERROR_MEMORY_REPORTS = 24
Place = tuple[int, ...]


class ChannelPredictor:
    """Times are in frame periods. A channel is (tones, antennas), and an error is a power summed over antennas."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=_MOST_REPORTS)
        self._channels = np.zeros((0, 0, 0), np.complex64)
        self._promised: dict[int, tuple[Array, float]] = {}
        self._place: Place = ()
        self._modes = np.zeros((0, 0))
        self._noise = self._power = self._mode_noise = self._measured = self._expected = 0.0
        self._group = 1
        self._unfitted = self._checks = self.reports = 0

    @property
    def doppler_cycles(self) -> float:
        """The highest Doppler shift, for each frame period."""
        return float(_GRID[0][self._place[0]]) if self._place else math.nan

    def add(self, frame: int, time: float, channel: Array, error_power: float) -> None:
        """Take the estimate of one frame, with its own error. Frames must come in order."""
        if not self.reports:
            self._channels = np.zeros((2 * _MOST_REPORTS, *channel.shape), np.complex64)
        # Stored twice, so that the newest are always one slice.
        self._channels[self.reports % _MOST_REPORTS :: _MOST_REPORTS] = channel
        self._times.append(time)
        self.reports, self._unfitted = self.reports + 1, self._unfitted + 1
        self._noise += (error_power - self._noise) / min(self.reports, _ERROR_MEMORY_REPORTS)
        if frame in self._promised:
            predicted, expected = self._promised[frame]
            self._checks = min(self._checks + 1, _ERROR_MEMORY_REPORTS)
            missed = float(squared_magnitude(channel - predicted).sum()) / len(channel)
            self._measured += (missed - self._measured) / self._checks
            self._expected += (expected + error_power - self._expected) / self._checks
        self._promised = {later: each for later, each in self._promised.items() if later > frame}

    def predict(self, frame: int, time: float) -> tuple[Array, float]:
        """The channel of a frame to come, and its error: the model's, corrected by how earlier ones turned out."""
        age = time - self._times[-1]
        if self._unfitted >= min(_REPORTS_PER_FIT, self.reports / 4):
            self._group = min(max(round(age / _GROUPS_PER_AGE), 1), _MOST_REPORTS // _MOST_GROUPS)
            self._fit()
        times, channels, group = self._recent()
        toward = self._correlation(self._place, time - times)
        weights = linalg.cho_solve(self._factor(self._place, times, group), toward, check_finite=False)
        mixed = np.repeat(weights / group, group).astype(np.complex64) @ channels.reshape(len(channels), -1)
        predicted = self._modes @ (self._modes.conj().T @ mixed.reshape(channels.shape[1:]))
        expected = self._power * max(1 - float(weights @ toward), 1e-9)
        if len(self._promised) < _MOST_REPORTS:
            self._promised[frame] = (predicted, expected)
        # An early prediction was poor for want of reports, so the model's word is scaled and not replaced.
        surprise = self._measured / self._expected if self._expected else 1.0
        return predicted, max((expected + self._noise) * surprise - self._noise, expected / 4)

    def _recent(self) -> tuple[Array, Array, int]:
        """The mean time of each group, the reports in the groups, and how many each has."""
        group = min(self._group, max(len(self._times) // _GROUPS_PER_AGE, 1))
        count, end = min(len(self._times) // group, _MOST_GROUPS) * group, (self.reports - 1) % _MOST_REPORTS + 1
        times = np.array(self._times)[-count:].reshape(-1, group).mean(axis=1)
        return times, self._channels[end + _MOST_REPORTS - count : end + _MOST_REPORTS], group

    def _correlation(self, place: Place, lags: Array) -> Array:
        phase, moving = 2 * np.pi * _GRID[0][place[0]] * lags, _GRID[1][place[1]]
        spread = np.exp(-(phase**2) / 4)
        return 1 - moving + moving * ((1 - _SPREAD) * special.j0(phase) + _SPREAD * spread)

    def _factor(self, place: Place, times: Array, group: int) -> tuple[Array, bool]:
        noise = max(self._mode_noise / self._power / group, 1e-8) * _GRID[2][place[2]]
        covariance = self._correlation(place, np.subtract.outer(times, times)) + noise * np.eye(len(times))
        return linalg.cho_factor(covariance, lower=True, check_finite=False)

    def _fit(self) -> None:
        times, channels, group = self._recent()
        means = channels.reshape(len(times), group, *channels.shape[1:]).mean(axis=1, dtype=complex)
        # A channel has fewer paths than the prefix has room for, and the rest of a report is noise.
        by_tone = np.moveaxis(means, 1, 0).reshape(means.shape[1], -1)
        vectors, sizes, _ = np.linalg.svd(by_tone, full_matrices=False)
        strengths, spanned = sizes**2 / len(times) / len(by_tone), max(int((sizes > 1e-4 * sizes[0]).sum()), 1)
        kept = max(int((strengths > _MODE_OVER_NOISE * self._noise / group / spanned).sum()), 1)
        self._modes, self._power = vectors[:, :kept], float(strengths[:kept].sum()) + 1e-300
        self._mode_noise, self._unfitted = self._noise * min(kept / spanned, 1), 0
        series = (self._modes.conj().T @ means).reshape(len(times), -1)
        sample = (series @ series.conj().T).real / len(by_tone) / self._power
        costs: dict[Place, float] = {}

        def cost(place: Place) -> float:
            if place not in costs:
                factor = self._factor(place, times, group)
                explained = np.trace(linalg.cho_solve(factor, sample, check_finite=False))
                costs[place] = float(2 * np.log(np.diag(factor[0])).sum() + explained)
            return costs[place]

        # A search from the last fit can be caught, so now and then it starts afresh.
        is_afresh = len(times) < _GROUPS_PER_AGE or self.reports % 256 < _REPORTS_PER_FIT or not self._place
        best = min(itertools.product(*_COARSE), key=cost) if is_afresh else self._place
        while (nearby := min(_neighbours(best), key=cost)) != best:
            best = nearby
        self._place = min(best, self._place or best, key=cost)


def _neighbours(place: Place) -> list[Place]:
    """It, and those a step away. A small share that moves fast looks much like a larger one that moves slowly."""
    steps = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (4, -1, 0), (2, -1, 0)])
    places = np.clip(np.concatenate([place + steps, place - steps[1:]]), 0, [len(axis) - 1 for axis in _GRID])
    return list(map(tuple, places.tolist()))
