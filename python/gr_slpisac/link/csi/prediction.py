"""Predicting a user's channel to the time on air, from reports at any times.

It is a Wiener filter for Clarke's fading around a part that stands still. The Doppler shift, that part's share and
the noise are those under which the recent reports are likeliest.
"""

import functools
import itertools
import math
from collections import deque

import numpy as np
from scipy import special
from scipy.linalg import lapack

from gr_slpisac.arrays import Array, mean_power

_MOST_REPORTS, _MOST_GROUPS = 512, 48
# Reports are averaged in groups, so that about this many groups span the age.
_GROUPS_PER_AGE = 14
# A model is fitted often while it is new, or once its errors have changed by a factor; otherwise seldom.
_REPORTS_PER_FIT, _REPORTS_PER_ROUTINE_FIT, _REPORTS_PER_FRESH_FIT, _SURPRISING = 12, 128, 512, 1.5
# Doppler shifts in cycles for each frame period, the shares of the power that move, and factors on the noise.
_GRID = (2.0 ** np.arange(-16, -0.9, 0.25), 4.0 ** np.arange(-5, 1), 2.0 ** np.arange(-1, 15))
_COARSE = (range(0, len(_GRID[0]), 4), (1, 3, 5), (1,))
# Following the common phase and timing spreads a little of the power past the highest Doppler shift.
_SPREAD = 0.04
_MODE_OVER_NOISE = 2.0
_ERROR_MEMORY_REPORTS = 24
Place = tuple[int, ...]


class ChannelPredictor:
    """Predicts one user's CSI from its past reports.

    Times are in frame periods. A channel is (tones, antennas), and an error is a power summed over antennas.
    """

    def __init__(self) -> None:
        self._times, self._channels = np.zeros(2 * _MOST_REPORTS), np.zeros((0, 0, 0), np.complex64)
        self._promised: deque[tuple[int, Array, float]] = deque(maxlen=_MOST_REPORTS)
        self._place: Place = ()
        self._modes = np.zeros((0, 0))
        self._noise = self._power = self._mode_noise = self._measured = self._expected = self._newest_time = 0.0
        self._group, self._fitted_surprise = 1, 1.0
        self._unfitted = self._checks = self._afresh_at = self.reports = 0
        # The reports' spacing, and the factor of their covariance. It holds while no slot is skipped.
        self._factored: tuple[bytes, Array] = (b"", np.zeros(0))

    @property
    def doppler_cycles(self) -> float:
        """The highest Doppler shift, for each frame period."""
        return float(_GRID[0][self._place[0]]) if self._place else math.nan

    def add(self, frame: int, time: float, channel: Array, error_power: float) -> None:
        """Take the channel estimate of one frame.

        Args:
            frame: The frame's index. Frames must come in order.
            time: When it was sent, in frame periods.
            channel: (tones, antennas).
            error_power: The estimate's own error, summed over antennas.
        """
        if not self.reports:
            self._channels = np.zeros((2 * _MOST_REPORTS, *channel.shape), np.complex64)
        # Stored twice, so that the newest are always one slice.
        at = self.reports % _MOST_REPORTS
        self._channels[at] = self._channels[at + _MOST_REPORTS] = channel
        self._times[at] = self._times[at + _MOST_REPORTS] = self._newest_time = time
        self.reports, self._unfitted = self.reports + 1, self._unfitted + 1
        self._noise += (error_power - self._noise) / min(self.reports, _ERROR_MEMORY_REPORTS)
        while self._promised and self._promised[0][0] <= frame:
            promised_frame, predicted, expected = self._promised.popleft()
            if promised_frame == frame:
                self._checks = min(self._checks + 1, _ERROR_MEMORY_REPORTS)
                missed = mean_power(channel - predicted) * channel.shape[1]
                self._measured += (missed - self._measured) / self._checks
                self._expected += (expected + error_power - self._expected) / self._checks

    def predict(self, frame: int, time: float, may_fit: bool = True) -> tuple[Array, float]:
        """The channel at a time to come, and its error: the model's, corrected by how earlier ones turned out.

        Args:
            frame: The frame whose report will be the check.
            time: The time to predict for, in frame periods.
            may_fit: If false, a model that has settled stays as it is.

        Returns:
            The (tones, antennas) channel, and its error power summed over antennas.
        """
        # An early prediction was poor for want of reports, so the model's word is scaled and not replaced.
        surprise = self._measured / self._expected if self._expected else 1.0
        is_settled = self.reports > _REPORTS_PER_ROUTINE_FIT
        is_steady = is_settled and 1 / _SURPRISING < surprise / self._fitted_surprise < _SURPRISING
        due = _REPORTS_PER_ROUTINE_FIT if is_steady else min(_REPORTS_PER_FIT, self.reports / 4)
        if self._unfitted >= due and (may_fit or not is_settled):
            age = time - self._newest_time
            self._group = min(max(round(age / _GROUPS_PER_AGE), 1), _MOST_REPORTS // _MOST_GROUPS)
            self._fit()
            self._fitted_surprise = surprise + 1e-300
        times, channels, group = self._recent()
        if (spacing := times.tobytes() + bytes([group])) != self._factored[0]:
            lags = np.subtract.outer(times, times)
            self._factored = (spacing, self._factor(self._place, self._correlation(self._place, lags), group))
        toward = self._correlation(self._place, time - self._newest_time - times)
        weights = lapack.dpotrs(self._factored[1], toward, lower=True)[0]
        parts = channels.view(np.float32).reshape(len(channels), -1)
        mixed = ((weights / group).astype(np.float32).repeat(group) @ parts).view(np.complex64)
        predicted = self._modes @ (self._modes.conj().T @ mixed.reshape(channels.shape[1:]))
        expected = self._power * max(1 - float(weights @ toward), 1e-9)
        self._promised.append((frame, predicted, expected))
        return predicted, max((expected + self._noise) * surprise - self._noise, expected / 4)

    def _recent(self) -> tuple[Array, Array, int]:
        """The mean time of each group, from the newest report; the reports in the groups; and how many each has."""
        stored = min(self.reports, _MOST_REPORTS)
        group = min(self._group, max(stored // _GROUPS_PER_AGE, 1))
        end = (self.reports - 1) % _MOST_REPORTS + 1 + _MOST_REPORTS
        recent = slice(end - min(stored // group, _MOST_GROUPS) * group, end)
        times = (self._times[recent] - self._newest_time).reshape(-1, group).sum(axis=1) / group
        return times, self._channels[recent], group

    def _correlation(self, place: Place, lags: Array) -> Array:
        phase, moving = 2 * np.pi * _GRID[0][place[0]] * lags, _GRID[1][place[1]]
        spread = np.exp(-0.25 * phase * phase)
        return 1 - moving + moving * (1 - _SPREAD) * special.j0(phase) + moving * _SPREAD * spread

    def _factor(self, place: Place, correlation: Array, group: int) -> Array:
        """The lower Cholesky factor of the reports' covariance. It uses `correlation` up."""
        noise = max(self._mode_noise / self._power / group, 1e-8) * _GRID[2][place[2]]
        correlation.ravel()[:: len(correlation) + 1] += noise
        return lapack.dpotrf(correlation.T, lower=True, overwrite_a=True)[0]

    def _fit(self) -> None:
        times, channels, group = self._recent()
        means = channels.reshape(len(times), group, *channels.shape[1:]).mean(axis=1, dtype=complex)
        # A channel has fewer paths than the prefix has room for, and the rest of a report is noise.
        by_tone = np.moveaxis(means, 1, 0).reshape(means.shape[1], -1)
        squares, vectors = (each[..., ::-1] for each in np.linalg.eigh(by_tone @ by_tone.conj().T))
        strengths, spanned = squares / len(times) / len(by_tone), max(int((squares > 1e-8 * squares[0]).sum()), 1)
        kept = max(int((strengths > _MODE_OVER_NOISE * self._noise / group / spanned).sum()), 1)
        self._modes, self._power = vectors[:, :kept].copy(), float(strengths[:kept].sum()) + 1e-300
        self._mode_noise, self._unfitted = self._noise * min(kept / spanned, 1), 0
        series = (self._modes.conj().T @ means).reshape(len(times), -1).view(float)
        sample = series @ series.T / len(by_tone) / self._power
        lags, which = np.unique(np.abs(np.subtract.outer(times, times)).round(9), return_inverse=True)

        @functools.cache
        def cost(place: Place) -> float:
            factor = self._factor(place, self._correlation(place, lags)[which].reshape(sample.shape), group)
            explained = lapack.dpotrs(factor, sample.T, lower=True)[0].trace()
            return float(2 * np.log(factor.diagonal()).sum() + explained)

        # A search from the last fit can be caught, so now and then it starts afresh.
        best = self._place
        if len(times) < _GROUPS_PER_AGE or self.reports >= self._afresh_at:
            best, self._afresh_at = min(itertools.product(*_COARSE), key=cost), self.reports + _REPORTS_PER_FRESH_FIT
        while (nearby := min(_neighbours(best), key=cost)) != best:
            best = nearby
        self._place, self._factored = min(best, self._place or best, key=cost), (b"", np.zeros(0))


@functools.lru_cache(maxsize=4096)
def _neighbours(place: Place) -> list[Place]:
    """It, and those a step away. A small share that moves fast looks much like a larger one that moves slowly."""
    steps = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (4, -1, 0), (2, -1, 0)])
    places = np.clip(np.concatenate([place + steps, place - steps[1:]]), 0, [len(axis) - 1 for axis in _GRID])
    return list(map(tuple, places.tolist()))
