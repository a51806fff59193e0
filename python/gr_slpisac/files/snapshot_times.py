"""The time stamps of a measured channel, put in order."""

import itertools
import warnings

import numpy as np

from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import FilePath

# Wi-Fi cards count microseconds in 32 bits, which run over every 72 minutes.
_COUNTER_RANGE_US = 2.0**32
# An overrun steps by all of that range but the gap between two packets, for which this leaves 43 s.
_LEAST_OVERRUN_SHARE = 0.99
# Packets that were logged late are few. Two runs this long that overlap in time are two recordings.
_LEAST_RECORDING = 16


def ordered_times(path: FilePath, times_us: Array, count: int) -> tuple[Array, Array]:
    """The (snapshots,) indices in the order of time, and their times in seconds from the first.

    Args:
        path: The file, for messages.
        times_us: (snapshots,), as they were stored.
        count: The channel's number of snapshots.
    """
    times_us = finite_numbers("time_us", times_us).real.astype(float)
    if times_us.shape != (count,):
        raise InputError(
            f"{path}: time_us must have an entry for each of {count} snapshots, but has shape {times_us.shape}"
        )
    if np.ptp(times_us) < _COUNTER_RANGE_US:
        times_us = _without_overruns(times_us)
    if count > 1 and not np.ptp(times_us):
        raise InputError(f"{path}: time_us must rise, but is the same for all {count} snapshots")
    steps_back = np.flatnonzero(np.diff(times_us) < 0) + 1
    _refuse_restart(path, times_us, steps_back)
    if len(steps_back):
        warnings.warn(f"{path}: time_us falls at {len(steps_back)} of {count} snapshots; they are sorted", stacklevel=1)
    order = np.argsort(times_us, kind="stable")
    return order, 1e-6 * (times_us[order] - times_us.min())


def _without_overruns(times_us: Array) -> Array:
    steps = np.diff(times_us, prepend=times_us[0]) / _COUNTER_RANGE_US
    # A packet that is logged late may step back across an overrun.
    overruns = np.where(np.abs(steps) > _LEAST_OVERRUN_SHARE, -np.sign(steps), 0)
    return times_us + _COUNTER_RANGE_US * np.cumsum(overruns)


def _refuse_restart(path: FilePath, times_us: Array, steps_back: Array) -> None:
    """Sorting would shuffle two recordings into each other."""
    runs = np.split(times_us, steps_back)
    for index, (before, after) in zip(steps_back, itertools.pairwise(runs), strict=True):
        shared_us = (max(before[0], after[0]), min(before[-1], after[-1]))
        if min(np.diff(np.searchsorted(run, shared_us))[0] for run in (before, after)) >= _LEAST_RECORDING:
            raise InputError(f"{path}: time_us starts again at snapshot {index}; give each recording a file of its own")
