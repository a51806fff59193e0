"""Predicting a user's channel to the time on air, from reports at any times.

It is a Wiener filter. With C the reports' covariance under the `fading_model`, and r their correlation with the
channel at the time that is asked for, the weights are w = C^-1 r, and the share of the power that is missed is 1 - w r.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.link.csi.fading_model import FadingModel, fit_fading_model, solve_with

# The filter's order. A fit's time grows as its cube.
_MOST_GROUPS = 48
# Reports are averaged in groups, so that about this many groups span their age. The filter then looks back over three
# times as far as it looks ahead.
_GROUPS_PER_AGE = 14
# This bounds the memory, and so the size of a group.
_MOST_REPORTS = 512
_LARGEST_GROUP = _MOST_REPORTS // _MOST_GROUPS

# A fit takes far longer than a prediction. So it is made often only while the model is new or wrong.
_REPORTS_PER_URGENT_FIT = 12
_REPORTS_PER_ROUTINE_FIT = 128
# A model is wrong once its errors have changed by this factor, up or down.
_SURPRISING_CHANGE = 1.5
# A descent from the last fit can be caught, so it starts afresh each time that all stored reports are new.
_REPORTS_PER_FRESH_FIT = _MOST_REPORTS

# A mode that is this much stronger than the noise holds more channel than noise.
_MODE_OVER_NOISE = 2.0
# Modes this far under the strongest are rounding: the user has projected them out.
_EMPTY_MODE = 1e-8
# The means of errors run over so many reports, and so span two urgent fits.
_ERROR_MEMORY_REPORTS = 2 * _REPORTS_PER_URGENT_FIT
# Taking the reports' noise out of a measured error may leave nothing, so the model's word is lowered by 6 dB at most.
_LEAST_SHARE_OF_MODEL_ERROR = 0.25
# A running link has two or three leads. While reports stay away, each frame has a new one.
_MOST_REMEMBERED_LEADS = 8
# Rounding may make the missed share negative.
_LEAST_MISSED_SHARE = 1e-9


class _Groups(NamedTuple):
    """The recent reports, in groups of `size`.

    `times` is (groups,), each one's mean from the newest report, and `channels` (groups x size, tones, antennas).
    """

    times: Array
    channels: Array
    size: int


class _ReportHistory:
    """The last reports' channels and times."""

    def __init__(self) -> None:
        self.count = 0
        self.newest_time = 0.0
        # A ring in which all is stored twice, so that the newest reports are always one slice.
        self._times = np.zeros(2 * _MOST_REPORTS)
        self._channels = np.zeros((0, 0, 0), np.complex64)

    def add(self, time: float, channel: Array) -> None:
        if not self.count:
            self._channels = np.zeros((2 * _MOST_REPORTS, *channel.shape), np.complex64)
        both_copies = slice(self.count % _MOST_REPORTS, None, _MOST_REPORTS)
        self._channels[both_copies] = channel
        self._times[both_copies] = time
        self.newest_time = time
        self.count += 1

    def in_groups(self, wanted_size: int) -> _Groups:
        """Groups are smaller than is wanted while there would be too few."""
        stored = min(self.count, _MOST_REPORTS)
        size = min(wanted_size, max(stored // _GROUPS_PER_AGE, 1))
        num_groups = min(stored // size, _MOST_GROUPS)
        end = _MOST_REPORTS + (self.count - 1) % _MOST_REPORTS + 1
        recent = slice(end - num_groups * size, end)
        times = self._times[recent] - self.newest_time
        if size > 1:
            times = times.reshape(-1, size).sum(axis=1) / size
        return _Groups(times, self._channels[recent], size)


class _Prediction(NamedTuple):
    frame: int
    channel: Array
    error_power: float


class _ErrorCheck:
    """Compares each prediction with the report that later comes on its frame."""

    def __init__(self) -> None:
        self._pending: deque[_Prediction] = deque(maxlen=_MOST_REPORTS)
        self._checks = 0
        self._measured_error = 0.0
        self._expected_error = 0.0

    @property
    def surprise(self) -> float:
        """The errors that were measured, over those that the model expected."""
        return self._measured_error / self._expected_error if self._expected_error else 1.0

    def expect(self, prediction: _Prediction) -> None:
        self._pending.append(prediction)

    def compare(self, frame: int, channel: Array, error_power: float) -> None:
        while self._pending and self._pending[0].frame <= frame:
            prediction = self._pending.popleft()
            if prediction.frame < frame:
                # Its report was lost.
                continue
            measured = mean_power(channel - prediction.channel) * channel.shape[1]
            expected = prediction.error_power + error_power
            self._checks = min(self._checks + 1, _ERROR_MEMORY_REPORTS)
            self._measured_error += (measured - self._measured_error) / self._checks
            self._expected_error += (expected - self._expected_error) / self._checks


class _Subspace(NamedTuple):
    """Where the channel lies across the tones.

    `modes` is (tones, modes), orthonormal. `power` is a report's within them, and `noise` its stated error there.
    """

    modes: Array
    power: float
    noise: float

    def relative_noise(self, group_size: int) -> float:
        """The noise of a group's mean, over the power."""
        return self.noise / self.power / group_size


def _find_subspace(means: Array, report_noise: float, group_size: int) -> _Subspace:
    """A channel has fewer paths than the prefix has room for, and the rest of a report is noise.

    Args:
        means: (groups, tones, antennas), each group's mean channel.
        report_noise: One report's error, summed over antennas.
        group_size: The reports in each group.
    """
    num_groups, num_tones, _ = means.shape
    by_tone = np.moveaxis(means, 1, 0).reshape(num_tones, -1)
    energies, vectors = np.linalg.eigh(by_tone @ by_tone.conj().T)
    # The strongest first.
    energies = energies[::-1]
    vectors = vectors[:, ::-1]
    powers = energies / num_groups / num_tones
    num_spanned = max(int((energies > _EMPTY_MODE * energies[0]).sum()), 1)
    least_power = _MODE_OVER_NOISE * report_noise / group_size / num_spanned
    num_kept = max(int((powers > least_power).sum()), 1)
    return _Subspace(
        modes=vectors[:, :num_kept].copy(),
        power=float(powers[:num_kept].sum()) + 1e-300,
        noise=report_noise * min(num_kept / num_spanned, 1),
    )


class _Weights(NamedTuple):
    """A filter's (reports,) weights, and the share of the power that it misses."""

    by_report: Array
    missed_share: float


class _WienerFilter:
    """One fitted model, ready to be applied to the newest reports."""

    def __init__(self, model: FadingModel, subspace: _Subspace) -> None:
        self.model = model
        self._subspace = subspace
        self._onto_modes = subspace.modes.conj().T.copy()
        # The covariance's factor holds while the reports keep their spacing: until a slot or a report is missed.
        self._factored_spacing = (b"", 0)
        self._factor = np.zeros(0)
        # With that spacing, the weights for each lead that has been asked for.
        self._weights: dict[float, _Weights] = {}

    def apply(self, groups: _Groups, lead: float) -> tuple[Array, float]:
        """The (tones, antennas) channel `lead` frame periods after the newest report, and the model's error power."""
        weights = self._weights_for(groups, lead)
        # The weights are real, so I and Q go through one real product.
        parts = groups.channels.view(np.float32).reshape(len(groups.channels), -1)
        filtered = (weights.by_report @ parts).view(np.complex64).reshape(groups.channels.shape[1:])
        channel = self._subspace.modes @ (self._onto_modes @ filtered)
        return channel, self._subspace.power * weights.missed_share

    def _weights_for(self, groups: _Groups, lead: float) -> _Weights:
        factor = self._covariance_factor(groups)
        if lead not in self._weights:
            if len(self._weights) >= _MOST_REMEMBERED_LEADS:
                self._weights = {}
            correlation = self.model.correlation(lead - groups.times)
            weights = solve_with(factor, correlation)
            by_report = (weights / groups.size).astype(np.float32).repeat(groups.size)
            self._weights[lead] = _Weights(by_report, max(1 - float(weights @ correlation), _LEAST_MISSED_SHARE))
        return self._weights[lead]

    def _covariance_factor(self, groups: _Groups) -> Array:
        spacing = (groups.times.tobytes(), groups.size)
        if spacing != self._factored_spacing:
            correlation = self.model.correlation(np.subtract.outer(groups.times, groups.times))
            self._factor = self.model.covariance_factor(correlation, self._subspace.relative_noise(groups.size))
            self._factored_spacing = spacing
            self._weights = {}
        return self._factor


class ChannelPredictor:
    """Predicts one user's CSI from its past reports. `reports` counts them.

    Times are in frame periods. A channel is (tones, antennas), and an error is a power summed over antennas.
    """

    def __init__(self) -> None:
        self._history = _ReportHistory()
        self._error_check = _ErrorCheck()
        self._report_noise = 0.0
        self._filter: _WienerFilter | None = None
        self._group_size = 1
        self._reports_since_fit = 0
        self._surprise_at_fit = 1.0
        self._next_fresh_fit = 0

    @property
    def reports(self) -> int:
        return self._history.count

    @property
    def doppler_cycles(self) -> float:
        """The highest Doppler shift, for each frame period. It is NaN before the first prediction."""
        return self._filter.model.doppler_cycles if self._filter else math.nan

    def add(self, frame: int, time: float, channel: Array, error_power: float) -> None:
        """Take the channel estimate of one frame.

        Args:
            frame: The frame's index. Frames must come in order.
            time: When it was sent, in frame periods.
            channel: (tones, antennas).
            error_power: The estimate's own error, summed over antennas.
        """
        self._history.add(time, channel)
        self._reports_since_fit += 1
        self._report_noise += (error_power - self._report_noise) / min(self.reports, _ERROR_MEMORY_REPORTS)
        self._error_check.compare(frame, channel, error_power)

    def predict(self, frame: int, time: float, may_fit: bool = True) -> tuple[Array, float]:
        """The channel at a time to come, and its error: the model's, corrected by how earlier ones turned out.

        Args:
            frame: The frame whose report will be the check.
            time: The time to predict for, in frame periods.
            may_fit: If false, a model that has settled stays as it is.

        Returns:
            The (tones, antennas) channel, and its error power summed over antennas.
        """
        self.fit(time, may_fit)
        return self.predict_as_fitted(frame, time)

    def fit(self, time: float, may_fit: bool = True) -> None:
        """The slow part of `predict`, with its arguments: fit the model, if that is due."""
        if self._filter is None or self._is_fit_due(may_fit):
            self._filter = self._fit(time - self._history.newest_time)

    def predict_as_fitted(self, frame: int, time: float) -> tuple[Array, float]:
        """The quick part of `predict`, with its arguments and its result. Reports may have come since the `fit`."""
        lead = time - self._history.newest_time
        self._filter = self._filter or self._fit(lead)
        channel, model_error = self._filter.apply(self._history.in_groups(self._group_size), lead)
        self._error_check.expect(_Prediction(frame, channel, model_error))
        # An early prediction was poor for want of reports, so the model's word is scaled and not replaced.
        error_against_report = (model_error + self._report_noise) * self._error_check.surprise
        return channel, max(error_against_report - self._report_noise, _LEAST_SHARE_OF_MODEL_ERROR * model_error)

    def _is_fit_due(self, may_fit: bool) -> bool:
        is_settled = self.reports > _REPORTS_PER_ROUTINE_FIT
        if not is_settled:
            # At first, each time that a quarter of the reports are new.
            return self._reports_since_fit >= min(_REPORTS_PER_URGENT_FIT, self.reports / 4)
        change = self._error_check.surprise / self._surprise_at_fit
        is_steady = 1 / _SURPRISING_CHANGE < change < _SURPRISING_CHANGE
        interval = _REPORTS_PER_ROUTINE_FIT if is_steady else _REPORTS_PER_URGENT_FIT
        return may_fit and self._reports_since_fit >= interval

    def _fit(self, lead: float) -> _WienerFilter:
        self._group_size = min(max(round(lead / _GROUPS_PER_AGE), 1), _LARGEST_GROUP)
        groups = self._history.in_groups(self._group_size)
        num_groups = len(groups.times)
        _, num_tones, num_antennas = groups.channels.shape
        by_group = groups.channels.reshape(num_groups, groups.size, num_tones, num_antennas)
        means = by_group.mean(axis=1, dtype=complex)
        subspace = _find_subspace(means, self._report_noise, groups.size)

        # Each mode of each antenna, in I and in Q, is one realisation of the same fading.
        series = (subspace.modes.conj().T @ means).reshape(num_groups, -1).view(float)
        covariance = series @ series.T / num_tones / subspace.power
        starts_afresh = num_groups < _GROUPS_PER_AGE or self.reports >= self._next_fresh_fit
        previous = self._filter.model if self._filter else None
        noise = subspace.relative_noise(groups.size)
        model = fit_fading_model(groups.times, covariance, noise, previous, starts_afresh)

        if starts_afresh:
            self._next_fresh_fit = self.reports + _REPORTS_PER_FRESH_FIT
        self._reports_since_fit = 0
        self._surprise_at_fit = self._error_check.surprise + 1e-300
        return _WienerFilter(model, subspace)
