"""The record of a design."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import aliases
from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design.metrics import Measurements, beam_quality, effective_snr_db
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem

MODULUS_TOLERANCE = 1e-6
# From the gravest down. A frame has the first that applies.
STATUSES = (
    "bad_input",
    "margin_not_met",
    "illumination_not_met",
    "leakage_not_met",
    "modulus_not_met",
    "peak_not_met",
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
        peak_db: The highest power on any antenna after 8-fold interpolation, over the nominal sample power.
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
    peak_db: float = math.nan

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
    served = problem.served_mask
    isl, peak_sidelobe, mean_power = beam_quality(measured.power, problem.active_mask)
    isl_db = to_db(isl.max(axis=1))
    leakage_db = to_db(measured.leakage)
    zone_db = to_db(measured.zone)
    margin_ratio = measured.user_margins.min(axis=1, where=served, initial=np.inf)
    illumination_ratio = _illumination_ratio(problem, mean_power)
    error_rates = np.exp(measured.log_error_rates)
    num_served = served.sum(axis=1)

    has_hard_margins = options.objective == "margin"
    # With hard margins low sidelobes are a goal to reach, and otherwise a constraint to meet.
    verb = "reached" if has_hard_margins else "met"
    holds = {"margin_not_met": margin_ratio >= 1} if has_hard_margins else {}
    holds["illumination_not_met"] = illumination_ratio >= 1
    holds["leakage_not_met"] = leakage_db <= options.leakage_db
    peak_db = to_db(measured.peak)
    if options.envelope == "constant-modulus":
        holds["modulus_not_met"] = measured.modulus_error <= MODULUS_TOLERANCE
    elif options.amplifier_peak_db is None:
        holds["peak_not_met"] = peak_db <= options.papr_db
    if problem.zone_bins is None:
        holds[f"isl_not_{verb}"] = isl_db <= options.isl_db
    else:
        holds[f"zone_not_{verb}"] = zone_db <= options.zone_db

    # In the order of the report's fields.
    by_frame = (
        isl_db,
        to_db(peak_sidelobe.max(axis=1)),
        margin_ratio,
        illumination_ratio,
        leakage_db,
        iterations,
        seconds,
        timed_out,
        zone_db,
        (error_rates * served).sum(axis=1) / np.where(num_served, num_served, np.nan),
    )
    by_user = (error_rates, effective_snr_db(problem, measured.log_error_rates), measured.gains)
    columns: list[list[Any]] = [_statuses(holds)]
    columns += [values.tolist() for values in by_frame]
    columns += [list(map(tuple, values.tolist())) for values in by_user]
    nobody_gave_way = [()] * len(peak_db)
    columns += [nobody_gave_way, nobody_gave_way, peak_db.tolist()]
    reports = [Report(*row) for row in zip(*columns, strict=True)]
    if shares is None or shares.min() >= 1:
        return reports
    return [_with_shares(report, own) for report, own in zip(reports, shares, strict=True)]


def _illumination_ratio(problem: Problem, mean_power: Array) -> Array:
    """(frames,), for the dimmest look. `mean_power` is (frames, looks), over the transmit power."""
    if not problem.illumination_w:
        return np.full(len(mean_power), np.inf)
    return mean_power.min(axis=1) * problem.tx_power_w / problem.illumination_w


def _statuses(holds: dict[str, Array]) -> list[str]:
    """For each frame, the name of the first requirement that does not hold, or "met"."""
    names = list(holds)
    frames = np.array(list(holds.values())).T.tolist()
    return ["met" if all(frame) else names[frame.index(False)] for frame in frames]


def _with_shares(report: Report, shares: Array) -> Report:
    lowered = np.flatnonzero((shares > 0) & (shares < 1))
    given_up = np.flatnonzero(shares == 0)
    return dataclasses.replace(report, users_lowered=tuple(lowered.tolist()), users_given_up=tuple(given_up.tolist()))


aliases.reach_old_names(__name__)
