"""What a run of frames achieved, in bounded memory."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from gr_slpisac.arrays import to_db
from gr_slpisac.design.report import CONSTRAINTS_MET, STATUSES, Report


class Totals:
    """`summary()["isl_db"]` is the mean of the frames' ISL, taken in power."""

    def __init__(self, reports: Iterable[Report] = ()) -> None:
        self.statuses: Counter[str] = Counter()
        self.timed_out = 0
        self._isl_sum = 0.0
        self._seconds = 0.0
        self._worst_isl_db = -math.inf
        self._worst_margin = math.inf
        self._worst_illumination = math.inf
        self._error_rate_sum = 0.0
        self._frames_served = 0
        self._worst_zone_db = -math.inf
        self.users_lowered: Counter[int] = Counter()
        self.users_given_up: Counter[int] = Counter()
        self._worst_leakage_db = -math.inf
        self._guard_share_sum = 0.0
        self._spectra = 0
        self._worst_peak_db = -math.inf
        self._stream_peak_db = -math.inf
        self.add(reports)

    def add_spectrum(self, guard_share: float) -> None:
        """Take the share of a stream's power in the guard bands, which no report has."""
        self._guard_share_sum += guard_share
        self._spectra += 1

    def add_stream_peak(self, peak_db: float) -> None:
        """Take a stream's peak over the nominal sample power, with the training symbols and edges of no report."""
        self._stream_peak_db = max(self._stream_peak_db, peak_db)

    def add(self, reports: Iterable[Report]) -> None:
        for report in reports:
            self.statuses[report.status] += 1
            self.timed_out += report.timed_out
            self._isl_sum += 10 ** (report.isl_db / 10)
            self._seconds += report.seconds
            self._worst_isl_db = max(self._worst_isl_db, report.isl_db)
            self._worst_margin = min(self._worst_margin, report.margin_ratio)
            self._worst_illumination = min(self._worst_illumination, report.illumination_ratio)
            self._worst_leakage_db = max(self._worst_leakage_db, report.leakage_db)
            # A NaN is never the larger.
            self._worst_zone_db = max(self._worst_zone_db, report.zone_db)
            self._worst_peak_db = max(self._worst_peak_db, report.peak_db)
            if not math.isnan(report.symbol_error_rate):
                self._error_rate_sum += report.symbol_error_rate
                self._frames_served += 1
            if report.users_lowered or report.users_given_up:
                self.users_lowered.update(report.users_lowered)
                self.users_given_up.update(report.users_given_up)

    @property
    def frames(self) -> int:
        return sum(self.statuses.values())

    @property
    def constraints_met(self) -> int:
        return sum(self.statuses[status] for status in CONSTRAINTS_MET)

    @property
    def worst_status(self) -> str:
        return next((status for status in STATUSES if self.statuses[status]), "met")

    def summary(self) -> dict[str, Any]:
        return {
            "frames": self.frames,
            "frames_met": self.statuses["met"],
            "frames_constraints_met": self.constraints_met,
            "frames_timed_out": self.timed_out,
            "statuses": dict(self.statuses),
            "isl_db": float(to_db(self._isl_sum / self.frames)) if self.frames else math.nan,
            "worst_isl_db": self._worst_isl_db,
            "margin_ratio": self._worst_margin,
            "illumination_ratio": self._worst_illumination,
            "design_seconds": self._seconds,
            "expected_error_rate": self._error_rate_sum / self._frames_served if self._frames_served else math.nan,
            "worst_zone_db": self._worst_zone_db if self._worst_zone_db > -math.inf else math.nan,
            "peak_db": self._worst_peak_db if self._worst_peak_db > -math.inf else math.nan,
            "stream_peak_db": self._stream_peak_db if self._stream_peak_db > -math.inf else math.nan,
            "worst_leakage_db": self._worst_leakage_db,
            "stream_leakage_db": float(to_db(self._guard_share_sum / self._spectra)) if self._spectra else math.nan,
            "users_lowered": sorted(self.users_lowered),
            "users_given_up": sorted(self.users_given_up),
        }
