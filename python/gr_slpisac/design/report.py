"""The record of a design."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design.advice import advise
from gr_slpisac.design.metrics import Measurements, beam_quality, effective_snr_db
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem

__all__ = ["CONSTRAINTS_MET", "MODULUS_TOLERANCE", "STATUSES", "Report", "advise", "make_reports"]

MODULUS_TOLERANCE = 1e-6
# From the gravest down. A frame has the first that applies.
STATUSES = (
    "bad_input",
    "margin_not_met",
    "illumination_not_met",
    "leakage_not_met",
    "modulus_not_met",
    "isl_not_met",
    "zone_not_met",
    "isl_not_reached",
    "zone_not_reached",
    "met",
)
CONSTRAINTS_MET = ("isl_not_reached", "zone_not_reached", "met")


@dataclass(frozen=True)
class Report:
    """What one frame achieves. Ratios are achieved over required, so 1 or more is met.

    Attributes:
        status: "met", or the gravest shortfall: one of `STATUSES`.
        isl_db: The integrated sidelobe level (ISL) relative to the main lobe, of the worst look.
        peak_sidelobe_db: The highest sidelobe relative to the main lobe, of the worst look.
        margin_ratio: The worst constructive-interference margin of any served user; infinite if none is served.
        illumination_ratio: The power toward the worst look.
        leakage_db: The share of the power on unused subcarriers.
        iterations: Evaluations of cost and gradient per OFDM symbol.
        seconds: The time that the design took.
        timed_out: The deadline or the budget ended the search.
        zone_db: The level of the sidelobes in the zone; NaN without one.
        symbol_error_rate: The expected one, in the mean over the served users.
        user_error_rates: (users,), each one's own rate.
        user_snr_db: (users,), the SNR at which each one's plain constellation would have that rate.
        user_gains: (users,), for QAM the gain at which its points arrive, in square-root watts.
        users_lowered: The users who had to give way in part, so that the others could be served.
        users_given_up: Those who had to give way wholly.
    """

    status: str
    isl_db: float
    peak_sidelobe_db: float
    margin_ratio: float
    illumination_ratio: float
    leakage_db: float
    iterations: float
    seconds: float
    timed_out: bool
    zone_db: float = math.nan
    symbol_error_rate: float = math.nan
    user_error_rates: tuple[float, ...] = ()
    user_snr_db: tuple[float, ...] = ()
    user_gains: tuple[float, ...] = ()
    users_lowered: tuple[int, ...] = ()
    users_given_up: tuple[int, ...] = ()

    @property
    def constraints_met(self) -> bool:
        return self.status in CONSTRAINTS_MET


def make_reports(
    problem: Problem,
    options: SolverOptions,
    measured: Measurements,
    iterations: Array,
    seconds: Array,
    timed_out: Array,
    shares: Array | None = None,
) -> list[Report]:
    """One report for each frame. `shares` (frames, users) is under 1 for users who gave way, and 0 if wholly."""
    active, served, is_soft = problem.active_mask, problem.served_mask, options.objective == "error-rate"
    isl, peak, mean_power = beam_quality(measured.power, active)
    isl_db, peak_db, leakage_db, zone_db = to_db([isl.max(axis=1), peak.max(axis=1), measured.leakage, measured.zone])
    illumination_w = mean_power.min(axis=1) * problem.tx_power_w
    illumination = illumination_w / problem.illumination_w if problem.illumination_w else np.full(len(isl_db), np.inf)
    margin = measured.user_margins.min(axis=1, where=served, initial=np.inf)
    is_flat = problem.zone_bins is None
    met = {
        "margin_not_met": (margin >= 1) | is_soft,
        "illumination_not_met": illumination >= 1,
        "leakage_not_met": leakage_db <= options.leakage_db,
        "modulus_not_met": measured.modulus_error <= MODULUS_TOLERANCE,
        f"{'isl' if is_flat else 'zone'}_not_{'met' if is_soft else 'reached'}": (
            isl_db <= options.isl_db if is_flat else zone_db <= options.zone_db
        ),
        "met": np.zeros(len(isl_db), bool),
    }
    names = list(met)
    statuses = [names[first] for first in np.array(list(met.values())).argmin(axis=0).tolist()]
    rates, count = np.exp(measured.log_error_rates), served.sum(axis=1)
    mean_rate = (rates * served).sum(axis=1) / np.where(count, count, np.nan)
    columns = (isl_db, peak_db, margin, illumination, leakage_db, iterations, seconds, timed_out, zone_db, mean_rate)
    by_user = (rates, effective_snr_db(problem, measured.log_error_rates), measured.gains)
    rows = zip(
        statuses, *(each.tolist() for each in columns), *(map(tuple, each.tolist()) for each in by_user), strict=True
    )
    reports = [Report(*row) for row in rows]
    if shares is None or shares.min() >= 1:
        return reports
    for frame in np.flatnonzero((shares < 1).any(axis=1)):
        lowered, given_up = (
            tuple(np.flatnonzero(each).tolist())
            for each in ((shares[frame] < 1) & (shares[frame] > 0), shares[frame] == 0)
        )
        reports[frame] = dataclasses.replace(reports[frame], users_lowered=lowered, users_given_up=given_up)
    return reports
