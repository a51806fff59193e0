"""What the base station of version 2 knows of one user's channel."""

import math

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.link.csi.prediction import ChannelPredictor
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.slots import SlotClock

# Fewer reports say nothing of how fast the channel moves, or of how good a prediction is.
_REPORTS_BEFORE_SERVICE = 4


class UserChannel:
    """Dates a user's reports by the slots in which their frames went out, and predicts from them.

    Args:
        clock: The base station's.
        active_carriers: The indices of the subcarriers in use.

    Attributes:
        reported_frame: The index of the frame that the newest report is about; -1 before the first.
        age_slots: From that frame to the middle of the newest plan; NaN while nothing is predicted.
        error_db: The newest prediction's error, over the channel's power; likewise.
    """

    def __init__(self, clock: SlotClock, active_carriers: Array) -> None:
        self._clock = clock
        self._active_carriers = active_carriers
        self._noise_power = math.nan
        self.predictor = ChannelPredictor()
        self.reported_frame = -1
        self.age_slots = math.nan
        self.error_db = math.nan

    @property
    def is_predictable(self) -> bool:
        return self.predictor.reports >= _REPORTS_BEFORE_SERVICE

    def add(self, report: ChannelReport, frame: int) -> None:
        """Take the report on the frame of this index, which must be later than `reported_frame`."""
        self.reported_frame = frame
        self._noise_power = report.noise_power
        if report.is_fresh:
            channel = report.channel.take(self._active_carriers, axis=0)
            self.predictor.add(frame, self._clock.slot(frame), channel, report.error_power)

    def forget(self) -> None:
        """The user is gone. It may come back with another clock and another phase."""
        if self.predictor.reports:
            self.predictor = ChannelPredictor()
            self.age_slots = math.nan
            self.error_db = math.nan

    def predict(self, frame: int, count: int, may_fit: bool) -> Array:
        """The (active subcarriers, antennas) channel in the middle of a plan, scaled for a noise power of 1.

        The prediction's error counts as noise.

        Args:
            frame: The index of the plan's first frame.
            count: Its number of frames.
            may_fit: If false, a fading model that has settled stays as it is.
        """
        self.fit(frame, may_fit, count)
        return self.predict_as_fitted(frame, count)

    def fit(self, frame: int, may_fit: bool, count: int = 1) -> None:
        """The slow part of `predict`, with its arguments."""
        self.predictor.fit(self._middle_slot(frame, count), may_fit)

    def _middle_slot(self, frame: int, count: int) -> float:
        return self._clock.slot(frame) + (count - 1) / 2

    def predict_as_fitted(self, frame: int, count: int = 1) -> Array:
        """The quick part of `predict`, with its arguments and its result."""
        middle_slot = self._middle_slot(frame, count)
        # Checked against the last frame, the error includes what holding one channel costs.
        last_frame = frame + count - 1
        channel, error_power = self.predictor.predict_as_fitted(last_frame, middle_slot)
        self.age_slots = middle_slot - self._clock.slot(self.reported_frame)
        total_power = mean_power(channel) * channel.shape[1] + error_power
        self.error_db = 10 * math.log10(max(error_power / (total_power + 1e-300), 1e-40))
        return channel * (self._noise_power + error_power) ** -0.5
