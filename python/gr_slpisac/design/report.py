"""The record of a design."""

import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design.metrics import Measurements, normalised_isl, peak_sidelobe, user_margins
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import solo_margins

MODULUS_TOLERANCE = 1e-6
# From the gravest down. A frame has the first that applies.
STATUSES = (
    "bad_input",
    "margin_not_met",
    "illumination_not_met",
    "leakage_not_met",
    "modulus_not_met",
    "isl_not_reached",
    "met",
)
CONSTRAINTS_MET = ("isl_not_reached", "met")


@dataclass(frozen=True)
class Report:
    """What one frame achieves. Ratios are achieved over required, so 1 or more is met.

    `iterations` counts evaluations of cost and gradient per OFDM symbol. `margin_ratio` is infinite if no
    user is served. `timed_out` says that the deadline ended the search.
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
) -> list[Report]:
    """One report for each frame."""
    active = problem.active_mask
    isl_db, leakage_db = to_db(normalised_isl(measured.power, active)), to_db(measured.leakage)
    illumination_w = measured.power.mean(axis=(1, 2), dtype=float) * problem.tx_power_w
    illumination = illumination_w / problem.illumination_w if problem.illumination_w else np.full(len(isl_db), np.inf)
    met = [
        measured.margin >= 1,
        illumination >= 1,
        leakage_db <= options.leakage_db,
        measured.modulus_error <= MODULUS_TOLERANCE,
        isl_db <= options.isl_db,
        np.zeros(len(isl_db), bool),
    ]
    statuses = np.array(STATUSES[1:])[np.argmin(met, axis=0)]
    peak_db = to_db(peak_sidelobe(measured.power, active))
    columns = (statuses, isl_db, peak_db, measured.margin, illumination, leakage_db, iterations, seconds, timed_out)
    return [Report(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def advise(problem: Problem, options: SolverOptions, samples: Array, report: Report) -> list[str]:
    """Say what would help a single frame that fell short. Users are numbered from 0."""
    advice = []
    if report.margin_ratio < 1:
        advice += _advise_on_margins(problem, options, samples)
    if report.illumination_ratio < 1:
        reached_w = report.illumination_ratio * problem.illumination_w
        advice.append(f"the target gets {reached_w:.3g} W; you asked for {problem.illumination_w:g}")
    if report.leakage_db > options.leakage_db:
        advice.append(
            f"leakage reaches {report.leakage_db:.1f} dB; you allowed {options.leakage_db:g}: "
            "allow more, or use more subcarriers"
        )
    if report.status == "modulus_not_met":
        advice.append(f"{options.method} does not hold a constant modulus")
    if report.timed_out:
        advice.append("the deadline ended the search; a longer one may do better")
    elif report.status == "isl_not_reached" and options.priority == "communication":
        advice.append(f"ISL stops at {report.isl_db:.1f} dB; a lower SNR target, or sensing priority, may lower it")
    return advice


def _advise_on_margins(problem: Problem, options: SolverOptions, samples: Array) -> list[str]:
    if options.method == "zadoff-chu":
        return ["zadoff-chu is for radar only, and carries no data"]
    margins, solo = user_margins(problem, samples)[0], solo_margins(problem)[0]
    short = np.flatnonzero(problem.served_mask[0] & (margins < 1))
    asked = f"you asked for {problem.snr_target_db:g}"

    def supported_db(ratio: float) -> float:
        return math.floor(10 * (problem.snr_target_db + 20 * math.log10(ratio))) / 10

    advice = []
    for user in sorted(short, key=lambda user: solo[user]):
        if solo[user] == 0:
            advice.append(f"user {user} is not served: its channel is zero on a subcarrier in use")
        elif margins[user] <= 0:
            advice.append(
                f"user {user} is not served, and alone would support at most {supported_db(solo[user]):.1f} dB; {asked}"
            )
        else:
            weakest = ", the weakest," if user == solo.argmin() and len(short) > 1 else ""
            advice.append(f"user {user}{weakest} supports about {supported_db(margins[user]):.1f} dB; {asked}")
    if problem.served_mask[0].sum() > problem.num_antennas:
        advice.append(f"there are more users ({problem.num_users}) than antennas ({problem.num_antennas})")
    return advice
