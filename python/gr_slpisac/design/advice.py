"""What would help a frame that fell short. Users are numbered from 0."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.metrics import user_margins
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.report import Report
from gr_slpisac.design.scaling import in_nulls, needed_amplitudes, solo_margins
from gr_slpisac.waveform.constellation import antennas_per_user

# Two users whose channels have this squared correlation are hard to tell apart.
_ALIKE = 0.8
# The symbol error rate above which a user is worth a line of advice.
POOR_ERROR_RATE = 0.01
# A longer list of numbers would not fit on a line.
_MOST_LISTED = 8


def advise(problem: Problem, options: SolverOptions, samples: Array, report: Report) -> list[str]:
    """Say what would help a single frame that fell short."""
    is_soft = options.objective == "error-rate"
    advice = []
    if options.method == "zadoff-chu":
        if report.margin_ratio < 1:
            advice.append("zadoff-chu is for radar only, and carries no data")
    elif _users_fall_short(report, is_soft):
        advice += _on_users(problem, samples, report, is_soft)
    if report.margin_ratio < 1 or report.status != "met" or report.users_given_up:
        advice += _on_array(problem)
    if report.status != "met" or advice:
        advice += _on_looks(problem)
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
        limit = "the deadline" if options.deadline_s else f"the budget of {options.evaluations} evaluations"
        advice.append(f"{limit} ended the search; a longer one may do better")
    elif report.status == "isl_not_reached" and options.priority == "communication":
        advice.append(f"ISL stops at {report.isl_db:.1f} dB; a lower SNR target, or sensing priority, may lower it")
    elif report.status == "isl_not_met":
        advice.append(f"ISL stops at {report.isl_db:.1f} dB; you asked for {options.isl_db:g}")
    return advice


def _users_fall_short(report: Report, is_soft: bool) -> bool:
    if is_soft:
        return max(report.user_error_rates, default=0) > POOR_ERROR_RATE
    return report.margin_ratio < 1


def _on_users(problem: Problem, samples: Array, report: Report, is_soft: bool) -> Iterator[str]:
    active = problem.active_mask
    nulls = in_nulls(needed_amplitudes(problem)[1], active)[0]
    margins = user_margins(problem, samples)[0]
    solo = solo_margins(problem)[0]
    is_poor = np.array(report.user_error_rates) > POOR_ERROR_RATE if is_soft else margins < 1
    short = problem.served_mask[0] & is_poor
    at_fault = {*report.users_given_up, *report.users_lowered}
    for user in sorted(np.flatnonzero(short), key=lambda user: (user not in at_fault, solo[user])):
        target_db = float(np.broadcast_to(problem.snr_target_db, (1, problem.num_users))[0, user])
        asked = "" if is_soft else f"; you asked for {target_db:g}"
        if user not in report.users_given_up and nulls[:, user].any():
            rest = user_margins(problem.replace(active=active & ~nulls[:, user]), samples)[0, user]
            yield f"user {user} has a null on subcarrier {_listed(np.flatnonzero(nulls[:, user]))}, in FFT order"
            if rest >= 1 and not is_soft:
                continue
            margins[user] = rest
        cause = _cause(problem, user, target_db, solo[user]) if user in at_fault or margins[user] <= 0 else ""
        if user in report.users_given_up or (margins[user] <= 0 and not is_soft):
            yield f"user {user} is not served{cause}{asked}"
        elif is_soft:
            yield f"user {user} gets an effective SNR of {report.user_snr_db[user]:.1f} dB{cause}"
        else:
            weakest = ", the weakest," if user == solo.argmin() and short.sum() > 1 and not at_fault else ""
            yield f"user {user}{weakest} supports about {_snr_db(target_db, margins[user]):.1f} dB{cause}{asked}"


def _listed(numbers: Array) -> str:
    listed = ", ".join(map(str, numbers[:_MOST_LISTED]))
    return f"{listed} and others" if len(numbers) > _MOST_LISTED else listed


def _snr_db(target_db: float, margin_ratio: float) -> float:
    return math.floor(10 * (target_db + 20 * math.log10(margin_ratio))) / 10


def _cause(problem: Problem, user: int, target_db: float, solo: float) -> str:
    channel = problem.channels[0, problem.active_mask].astype(complex)
    unit = channel / np.maximum(np.linalg.norm(channel, axis=2, keepdims=True), 1e-300)
    correlation = np.median(squared_magnitude(unit @ unit[:, user, :, None].conj())[..., 0], axis=0)
    alike = np.flatnonzero((correlation > _ALIKE) & problem.served_mask[0] & (np.arange(problem.num_users) != user))
    if len(alike):
        return f": its channel is nearly that of user {_listed(alike)}, so the array cannot tell them apart"
    if solo == 0:
        return ": its channel is zero"
    return f", and alone would support at most {_snr_db(target_db, solo):.1f} dB"


def antennas_needed(problem: Problem) -> Array:
    """(frames,): about how many antennas the served users' orders take, beside one for each look."""
    return (antennas_per_user(problem.modulations.outer_cell) * problem.served_mask).sum(axis=1) + problem.num_looks


def _on_looks(problem: Problem) -> Iterator[str]:
    for first, second in itertools.combinations(np.atleast_1d(problem.target_angle_deg), 2):
        if problem.array.are_close(first, second):
            yield f"the looks at {first:g} and {second:g} degrees lie within one beam; use one between them"


def _on_array(problem: Problem) -> Iterator[str]:
    served = problem.served_mask[0]
    if served.sum() > problem.num_antennas:
        yield f"there are more users ({served.sum()}) than antennas ({problem.num_antennas})"
    elif problem.modulations.has_qam and (needed := antennas_needed(problem)[0]) > problem.num_antennas:
        orders = ", ".join(
            str(each) for each, counts in zip(problem.modulations.of_frame(0), served, strict=True) if counts
        )
        yield (
            f"the array is too small for {orders}: at constant modulus that takes about {math.ceil(needed)} "
            f"antennas, and there are {problem.num_antennas}; use lower orders or fewer users"
        )
