"""The fast back end of the peak-limited design: the C++ kernel, in single precision."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gr_slpisac.design.peak.jobs import Measured, PeakJobs, PeakResults, PeakRule, ZoneTerms
from gr_slpisac.kernel import required_kernel
from gr_slpisac.turns import outside_turn


def run(jobs: PeakJobs, rule: PeakRule, check: Callable[[], None], threads: int = 1, variant: str = "") -> PeakResults:
    """Design and measure the frames.

    Args:
        jobs: The frames.
        rule: How to iterate.
        check: It is called ten times a second, and may raise to end the work.
        threads: Each takes whole frames.
        variant: An instruction set; by default the fastest.
    """
    frames, symbols, carriers, users = jobs.symbols.shape
    _, _, rows, antennas = jobs.rows.shape
    margins, gains, log_error_rates = np.empty((3, frames, users))
    power = np.zeros((frames, rows - users, symbols, carriers), np.float32)
    results = PeakResults(
        samples=np.empty((frames, symbols, carriers, antennas), np.complex64),
        iterations=np.empty(frames, np.int32),
        is_cut_short=np.empty(frames, bool),
        measured=Measured(np.empty(frames), power, margins, gains, log_error_rates),
    )
    if jobs.zone:
        jobs = dataclasses.replace(jobs, zone=_single_precision(jobs.zone))
    with outside_turn():
        required_kernel().limit_peak(jobs, rule, results, variant, threads, check)
    return results


def _single_precision(zone: ZoneTerms) -> ZoneTerms:
    arrays = vars(zone).values()
    return ZoneTerms(*(each.astype(np.complex64 if np.iscomplexobj(each) else np.float32, "C") for each in arrays))
