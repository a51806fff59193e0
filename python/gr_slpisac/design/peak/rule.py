"""The peak-limited design's tuning, and the rule that it gives for a task."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gr_slpisac.design.frame_task import FrameTask
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.peak.jobs import Beams, PeakRule
from gr_slpisac.design.peak.radar_terms import brightest_level
from gr_slpisac.design.problem import Problem


@dataclass(frozen=True)
class Tuning:
    """The values with the highest effective SNR on random channels, from 2 x 1 to 6 x 4 and from QPSK to 256-QAM.

    The optimum is flat: halving or doubling any one moved the mean by a few tenths of a dB.

    Attributes:
        softness: The users' loading over the MMSE regulariser. It is over 1 since the beams and the peak make
            power dearer.
        fade_exponent: A faded tone's row is made stiffer by this power of its fade, since most errors are made there.
        null_strength: A tone under this share of its user's mean SNR is not, or it would take all the others' power.
        most_unasked_level: Of isotropic radiation, the most that the beams get because it lowers the cost.
        clip_under_db: How far under the limit the signal is clipped. Each 0.2 dB less takes about 3 more
            iterations, and gives the users up to 0.06 dB.
        convergence_order: The peak's excess in dB falls with about this power of the iterations.
        relaxation, thrift, beam_rate, patience: `PeakRule`'s.
    """

    softness: float
    fade_exponent: float = 0.3
    null_strength: float = 0.0
    most_unasked_level: float = math.inf
    clip_under_db: float = 0.7
    relaxation: float = 1.7
    thrift: float = 0.17
    beam_rate: float = 0.2
    patience: int = 18
    convergence_order: float = 1.1


_PSK = Tuning(softness=1.7, fade_exponent=0.0)
# A brighter beam can lift PSK's points, but QAM's must be cleared of it, which fails on the weakest tones.
_QAM = Tuning(softness=1.6, null_strength=0.03, most_unasked_level=0.9, clip_under_db=0.65)
# The zone's damping pulls the beams outward, so their cheapest amplitude cannot be read off.
_PSK_ZONE = Tuning(softness=5.2, relaxation=1.3, thrift=0.22, beam_rate=0.0, patience=80, convergence_order=0.6)
# Stiff QAM points leave a zone little room, and it then settles slowly.
_QAM_ZONE = replace(_PSK_ZONE, softness=10.0, most_unasked_level=0.0)

# What is tried next in a deep fade: of some dozens of tunings, those that best removed the worst cases.
# QAM with a zone is soft and dim already.
_RETRIES = {
    _PSK: (replace(_PSK, softness=0.5 * _PSK.softness),),
    _QAM: (
        replace(_QAM, fade_exponent=0.0, most_unasked_level=0.0),
        replace(_QAM, fade_exponent=0.0, most_unasked_level=0.0, softness=_QAM.softness / 8),
        replace(_QAM, fade_exponent=0.0, most_unasked_level=0.0, softness=3 * _QAM.softness),
    ),
    _PSK_ZONE: (
        replace(_PSK_ZONE, most_unasked_level=0.0),
        replace(_PSK_ZONE, softness=3 * _PSK_ZONE.softness),
    ),
}

# Of the power. With none, the last hundredths of a dB of peak would take several iterations.
_BEAM_HEADROOM = 1.008
# Covers what single precision does to the illumination.
_ROUNDING_HEADROOM = 1.0001
# Of isotropic radiation. A beam that is asked for less is not flat to the usual depth, and saves little power.
_LOWEST_LEVEL = 0.25
# Of the brightest level. It is the most that beams get unasked, or when what was asked is out of reach.
_BRIGHT_SHARE = 0.8
# The closed form's peak, in a frame of ordinary size.
_UNLIMITED_PEAK_DB = 11.0
# Under 3 dB of peak to mean, clipping costs the users more than the power that it saves. So a frame under a lower
# limit begins with less power, but with at least this share of the full power over what its beams need.
_LEAST_PEAK_TO_MEAN = 2.0
_LEAST_USERS_SHARE = 0.3
# By then the users have given up all the power that they can.
_MOST_ITERATIONS = 300
# Of the level that a zone is allowed, what clearing may leave.
_ZONE_SHARE = 0.01


def tuning_for(problem: Problem) -> Tuning:
    has_qam = problem.modulations.has_qam
    if problem.zone_bins is not None:
        return _QAM_ZONE if has_qam else _PSK_ZONE
    return _QAM if has_qam else _PSK


def retry_tunings_for(problem: Problem) -> tuple[Tuning, ...]:
    return _RETRIES.get(tuning_for(problem), ())


def make_rule(task: FrameTask, beams: Beams, tuning: Tuning) -> PeakRule:
    """The rule for a task's options, and for what its beams can reach."""
    options = task.options
    peak_limit = 10 ** (options.papr_db / 10)
    # Levels are powers toward each look, on every tone.
    brightest = brightest_level(beams, peak_limit)
    most_unasked = _BRIGHT_SHARE * brightest
    promised = _promised_level(task, brightest)
    wanted_headroom = _BEAM_HEADROOM if math.isfinite(peak_limit) else _ROUNDING_HEADROOM
    with_headroom = min(promised * wanted_headroom, brightest)
    for_budget = min(promised * _expected_excess(options, tuning), most_unasked)
    lowest = max(with_headroom, for_budget)
    highest = min(most_unasked, tuning.most_unasked_level * task.constraints.isotropic_level)
    num_cells = task.problem.frame_shape[0] * np.count_nonzero(task.constraints.active)
    return PeakRule(
        peak_limit=peak_limit,
        clip_level=peak_limit * 10 ** (-tuning.clip_under_db / 10),
        promised_beam=math.sqrt(promised),
        lowest_beam=math.sqrt(lowest),
        highest_beam=math.sqrt(highest),
        beam_headroom=max(with_headroom / promised, _ROUNDING_HEADROOM),
        first_power=_first_power(peak_limit, beams_share=lowest / brightest),
        relaxation=tuning.relaxation,
        thrift=tuning.thrift,
        beam_rate=tuning.beam_rate,
        patience=tuning.patience,
        max_iterations=options.evaluations or _MOST_ITERATIONS,
        zone_tolerance=_ZONE_SHARE * 10 ** (options.zone_db / 10) * num_cells * lowest,
        seconds=options.deadline_s or math.inf,
    )


def _first_power(peak_limit: float, beams_share: float) -> float:
    """The share of the full power with which a frame begins, if its beams alone take `beams_share`."""
    worth_clipping = peak_limit / _LEAST_PEAK_TO_MEAN
    least = beams_share + _LEAST_USERS_SHARE
    return min(max(worth_clipping, least), 1)


def _expected_excess(options: SolverOptions, tuning: Tuning) -> float:
    """By what factor the peak is still over the limit when the budget ends.

    Beams that are brighter by it let the frame be scaled down whole, which costs QAM least.
    """
    if not options.evaluations:
        return 1.0
    to_lose_db = max(_UNLIMITED_PEAK_DB - options.papr_db, 0)
    return 10 ** (to_lose_db / options.evaluations**tuning.convergence_order / 10)


def _promised_level(task: FrameTask, brightest: float) -> float:
    """The power toward each look, on every tone, that no frame falls under."""
    unasked = _BRIGHT_SHARE * brightest
    asked = task.constraints.level_floor * _ROUNDING_HEADROOM
    if asked > brightest:
        return unasked
    return max(asked, min(_LOWEST_LEVEL * task.constraints.isotropic_level, unasked))
