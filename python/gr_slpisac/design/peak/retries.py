"""Further tries at the frames of a lone user of two antennas, where its channel has a deep fade.

The look leaves such a user one direction, so one subcarrier can take most of the power. Whether that is worth it
turns on the data, and no one tuning suits all. So a few are tried, and the fewest expected errors win.
"""

import math

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.frame_task import FrameTask
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.design.peak.jobs import PeakJobs, PeakResults

# A fade is deep where a subcarrier's SNR is this far under the user's mean: 12 dB,
_DEEP_FADE = 16.0
# or 24 dB, counting only the direction that the look leaves. About a quarter of Rayleigh channels have one of the two.
_DEEP_FADE_ASIDE = 250.0


def frames_to_retry(task: FrameTask, jobs: PeakJobs) -> Array:
    """Their indices. It depends on each frame's own channel alone."""
    options = task.options
    problem = task.problem
    # A budget is for one design, and the closed form is to stay one.
    has_time = not (options.evaluations or options.deadline_s or isinstance(options, LinkOptions))
    is_lone = (problem.num_antennas, problem.num_users, problem.num_looks) == (2, 1, 1)
    if not (has_time and is_lone and math.isfinite(options.papr_db)):
        return np.zeros(0, int)
    noise = jobs.users.noise[..., 0]
    snrs = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    overlap = squared_magnitude((jobs.rows[:, :, 0] * jobs.rows[:, :, 1].conj()).sum(axis=2))
    lowest = np.minimum(_DEEP_FADE * snrs, _DEEP_FADE_ASIDE * snrs * (1 - overlap)).min(axis=1)
    is_faded = lowest < snrs.mean(axis=1)
    return np.flatnonzero(np.broadcast_to(is_faded, problem.num_frames))


def keep_better(results: PeakResults, frames: Array, retried: PeakResults, has_fewer_errors: Array) -> Array:
    """Put the better of a further try's frames in place, count its iterations, and say which those were.

    Args:
        results: Of all frames.
        frames: The indices of those that were tried again.
        retried: Of those frames.
        has_fewer_errors: For each of them.
    """
    # A frame that ran out of iterations may not have cleared its zone.
    is_better = has_fewer_errors & (results.is_cut_short[frames] | ~retried.is_cut_short)
    replaced = frames[is_better]
    results.iterations[frames] += retried.iterations
    results.samples[replaced] = retried.samples[is_better]
    results.is_cut_short[replaced] = retried.is_cut_short[is_better]
    if results.measured and retried.measured:
        for name, values in vars(results.measured).items():
            values[replaced] = getattr(retried.measured, name)[is_better]
    return is_better
