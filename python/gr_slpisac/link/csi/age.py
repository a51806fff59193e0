"""How old the CSI is when its frame goes on the air, and where that time goes."""

import itertools
import math
from collections import Counter
from typing import NamedTuple, TypedDict

import numpy as np


class CsiAge(TypedDict):
    """From the start of the frame that a user measured to that of the frame precoded from its report, in seconds.

    The five parts are means, and add up to `mean_s`. They are NaN unless the radio keeps the host's time.

    Attributes:
        median_s: Over all frames and users.
        mean_s: Likewise.
        user_s: The measured frame's own length, and the time that the user says it takes to report.
        feedback_s: The rest of the time until the report arrives: the user's radio, and the network.
        waiting_s: Until the next frame is precoded.
        design_s: Predicting the channel, and making the burst.
        lead_s: Until the burst is on the air.
    """

    median_s: float
    mean_s: float
    user_s: float
    feedback_s: float
    waiting_s: float
    design_s: float
    lead_s: float


class UsedReport(NamedTuple):
    """The newest report that a user's channel was predicted from. `arrived_s` is by the host's clock."""

    age_slots: int
    user_s: float
    arrived_s: float


class FrameTimes(NamedTuple):
    """By the host's clock: when a frame's late step began and ended, and when it is on the air, or NaN."""

    began_s: float
    finished_s: float
    air_s: float


class AgeLedger:
    """Adds up the ages of a run. Another thread may ask for the `summary`."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Count from now on only."""
        self._counts_by_age_s = Counter[float]()
        self._timed_reports = 0
        self._part_sums_s = [0.0] * 5

    def add(self, report: UsedReport, frame: FrameTimes, period_s: float) -> None:
        """Count one user in one frame."""
        age_s = report.age_slots * period_s
        self._counts_by_age_s[age_s] += 1
        if math.isnan(frame.air_s):
            return
        measured_s = frame.air_s - age_s
        sent_s = min(measured_s + report.user_s, report.arrived_s)
        moments_s = (measured_s, sent_s, report.arrived_s, frame.began_s, frame.finished_s, frame.air_s)
        for part, (began_s, ended_s) in enumerate(itertools.pairwise(moments_s)):
            self._part_sums_s[part] += ended_s - began_s
        self._timed_reports += 1

    def summary(self) -> CsiAge:
        """All is NaN until a user has been predicted."""
        median_s = math.nan
        mean_s = math.nan
        if self._counts_by_age_s:
            ages_s, counts = np.array(sorted(dict(self._counts_by_age_s).items())).T
            median_s = float(ages_s[np.searchsorted(counts.cumsum(), counts.sum() / 2, side="right")])
            mean_s = float(np.average(ages_s, weights=counts))
        timed_reports = self._timed_reports or math.nan
        user_s, feedback_s, waiting_s, design_s, lead_s = (sum_s / timed_reports for sum_s in self._part_sums_s)
        return CsiAge(
            median_s=median_s,
            mean_s=mean_s,
            user_s=user_s,
            feedback_s=feedback_s,
            waiting_s=waiting_s,
            design_s=design_s,
            lead_s=lead_s,
        )
