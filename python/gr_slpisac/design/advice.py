"""What would help a frame that fell short. Users are numbered from 0."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array, mean_power, squared_magnitude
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
# A frame with less than this share of the power, 1 dB down, is held back by its peak.
_HELD_BACK = 0.8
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
        if options.limits_peak:
            advice += _on_peak_limit(problem, options, samples, report)
    if report.margin_ratio < 1 or report.status != "met" or report.users_given_up:
        advice += _on_array(problem, options.limits_peak)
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
    if report.status == "peak_not_met":
        advice.append(f"{options.method} peaks at {report.peak_db:.1f} dB; you allowed {options.papr_db:g}")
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
    channel = problem.channels[0, problem.active_mask]
    correlation = _correlation(channel, channel)[user]
    alike = np.flatnonzero((correlation > _ALIKE) & problem.served_mask[0] & (np.arange(problem.num_users) != user))
    if len(alike):
        return f": its channel is nearly that of user {_listed(alike)}, so the array cannot tell them apart"
    if solo == 0:
        return ": its channel is zero"
    return f", and alone would support at most {_snr_db(target_db, solo):.1f} dB"


def _on_peak_limit(problem: Problem, options: SolverOptions, samples: Array, report: Report) -> Iterator[str]:
    """What stands in the way of the peak-limited design's users alone."""
    active = problem.active_mask
    correlation = _correlation(problem.channels[0, active], problem.look_rows[:, active].swapaxes(0, 1))
    has_qam = problem.served_mask[0] & (problem.modulations.outer_cell[0] > 0)
    for user, look in np.argwhere((correlation > _ALIKE) & has_qam[:, None]):
        angle_deg = np.atleast_1d(problem.target_angle_deg)[look]
        yield f"user {user} is in the beam toward {angle_deg:g} degrees, which is flat and cannot carry QAM; use PSK"
    power_share = mean_power(samples) / problem.amplitude**2
    if power_share < _HELD_BACK and not report.timed_out:
        yield (
            f"under a peak of {options.papr_db:g} dB the frame has {power_share:.0%} of the power; "
            "a higher papr_db gives the users more"
        )


def _correlation(rows: Array, others: Array) -> Array:
    """(rows, others): the squared correlation of (carriers, rows or others, antennas), on the median subcarrier."""

    def unit(vectors: Array) -> Array:
        return vectors / np.maximum(np.linalg.norm(vectors.astype(complex), axis=2, keepdims=True), 1e-300)

    return np.median(squared_magnitude(unit(rows) @ unit(others).conj().swapaxes(1, 2)), axis=0)


def antennas_needed(problem: Problem, is_peak_limited: bool = False) -> Array:
    """(frames,): about how many antennas the served users' orders take, beside one for each look."""
    per_user = antennas_per_user(problem.modulations.outer_cell, is_peak_limited)
    return (per_user * problem.served_mask).sum(axis=1) + problem.num_looks


def _on_looks(problem: Problem) -> Iterator[str]:
    for first, second in itertools.combinations(np.atleast_1d(problem.target_angle_deg), 2):
        if problem.array.are_close(first, second):
            yield f"the looks at {first:g} and {second:g} degrees lie within one beam; use one between them"


def _on_array(problem: Problem, is_peak_limited: bool) -> Iterator[str]:
    served = problem.served_mask[0]
    needed = antennas_needed(problem, is_peak_limited)[0]
    if served.sum() > problem.num_antennas:
        yield f"there are more users ({served.sum()}) than antennas ({problem.num_antennas})"
    elif is_peak_limited:
        if needed > problem.num_antennas:
            yield (
                f"the array is too small: each user and each look takes an antenna, which makes {needed:g}, "
                f"and there are {problem.num_antennas}; use fewer users or looks"
            )
    elif problem.modulations.has_qam and needed > problem.num_antennas:
        orders = ", ".join(
            str(each) for each, counts in zip(problem.modulations.of_frame(0), served, strict=True) if counts
        )
        yield (
            f"the array is too small for {orders}: at constant modulus that takes about {math.ceil(needed)} "
            f"antennas, and there are {problem.num_antennas}; use lower orders, fewer users, "
            "or the peak-limited envelope"
        )
