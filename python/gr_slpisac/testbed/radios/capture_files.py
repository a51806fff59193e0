"""Reading a train's capture from the files that people save: burst by burst, or as one long recording."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, stands_out
from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import is_array_file
from gr_slpisac.files.iq import RAW_SUFFIXES, raw_reader
from gr_slpisac.files.sigmf_files import SigmfReader
from gr_slpisac.files.sigmf_names import DATA, is_sigmf
from gr_slpisac.files.variables import Variables
from gr_slpisac.radar.range_zero import delay_profile
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radios.own import heard_in
from gr_slpisac.testbed.trains import Heard, Sent

# A recording is searched in pieces of so many lags, since it may be larger than memory.
_SEARCHED_LAGS = 1 << 19
# Other bursts share a frame's training symbols, which is far less than this of its match. Repeats have nearly all.
_SAME_BURST_SHARE = 0.6


class _Recording(NamedTuple):
    """`read(first, count)` gives (count, channels) of its `length` samples."""

    length: int
    read: Callable[[int, int], Array]


def find_capture(stem: Path) -> list[Path]:
    """The one file of this name with any ending, or the numbered ones of the channels in order; or none."""
    pattern = re.compile(rf"{re.escape(stem.name)}(?:_?(\d+))?(\..*)?", re.IGNORECASE)
    numbered = {}
    whole = []
    for path in sorted(stem.parent.iterdir()):
        match = pattern.fullmatch(path.name)
        # A File Meta Sink leaves a header beside its file.
        if not match or path.suffix.lower() in (DATA, ".hdr"):
            continue
        if match[1] is None:
            whole.append(path)
        else:
            numbered[path] = int(match[1])
    if len(whole) + bool(numbered) > 1:
        names = ", ".join(path.name for path in [*whole, *numbered])
        raise InputError(f"{stem.parent} has several captures of one step; keep one of {names}")
    return whole or sorted(numbered, key=numbered.__getitem__)


def read_capture(plan: Plan, sent: Sent, paths: list[Path]) -> Heard:
    """What `find_capture` has found."""
    found = _open(plan, sent, paths)
    samples = _cut_into_bursts(plan, sent, found, paths[0]) if isinstance(found, _Recording) else found
    try:
        return heard_in(plan, sent, samples)
    except InputError as error:
        raise InputError(f"{paths[0]} has {error}") from error


def _open(plan: Plan, sent: Sent, paths: list[Path]) -> Array | _Recording:
    first = paths[0]
    if len(paths) == 1 and is_sigmf(first):
        return _open_sigmf(plan, sent, SigmfReader(first))
    if len(paths) == 1 and (is_array_file(first) or first.suffix.lower() not in RAW_SUFFIXES):
        return _open_array(plan, sent, first)
    if any(is_array_file(path) or is_sigmf(path) for path in paths):
        raise InputError(f"{first} is one of several files, and only raw samples may have a file for each channel")
    is_one_channel = bool(re.search(r"\d$", first.stem))
    if len(paths) == 1 and not is_one_channel:
        return _Recording(*raw_reader(first, plan.channels))
    if len(paths) != plan.channels:
        raise InputError(f"{first} is one of {len(paths)} files, and {plan.channels} channels are needed")
    readers = [raw_reader(path) for path in paths]
    length = min(length for length, _ in readers)
    return _Recording(length, lambda start, count: np.hstack([read(start, count) for _, read in readers]))


def _open_sigmf(plan: Plan, sent: Sent, reader: SigmfReader) -> Array | _Recording:
    rate_hz = plan.scenario.frame.sample_rate_hz
    stated_hz = reader.fields.get("core:sample_rate", rate_hz)
    if not (isinstance(stated_hz, int | float) and np.isclose(stated_hz, rate_hz, rtol=1e-6)):
        raise InputError(f"{reader.name} has a sample rate of {stated_hz}, and the experiment has {rate_hz:.10g}")
    if reader.num_channels != plan.channels:
        raise InputError(f"{reader.name} has {reader.num_channels} channels, and {plan.channels} are needed")
    if len(reader.starts) != len(sent.bursts) or len(reader.starts) == 1:
        return _Recording(reader.count, reader.read)
    length = max(int(np.diff([*reader.starts, reader.count]).min()), 1)
    return np.array([reader.read(start, length).T for start in reader.starts])


def _open_array(plan: Plan, sent: Sent, path: Path) -> Array | _Recording:
    """The sizes tell the axes apart, so they may come in any order."""
    values = Variables(path, "heard").only_array("heard").raw("heard", "; save the capture alone, or call it heard")
    if values.dtype.kind != "c" or values.ndim not in (2, 3):
        return values
    values = np.moveaxis(values, np.argmax(values.shape), -1)
    if values.shape[:2] == (plan.channels, len(sent.bursts)) and plan.channels != len(sent.bursts):
        return values.swapaxes(0, 1)
    if values.ndim == 2 and len(values) == plan.channels:
        return _Recording(values.shape[1], lambda start, count: values[:, start : start + count].T)
    return values


def _cut_into_bursts(plan: Plan, sent: Sent, recording: _Recording, path: Path) -> Array:
    """(bursts, channels, samples), with NaN for a burst that the recording does not hold."""
    frame_start = _first_frame_start(plan, sent, recording, path)
    frame_length = sent.frames.shape[2]
    # As much is kept before the burst as after it.
    lead = sent.pad_samples + SEARCH_SAMPLES // 2
    samples = np.zeros((len(sent.bursts), plan.channels, sent.capture_samples), np.complex64)
    for index, capture in enumerate(samples):
        start = frame_start + index * sent.period_samples
        if start + frame_length > recording.length:
            capture[:] = np.nan
            continue
        first = max(start - lead, 0)
        end = min(start - lead + sent.capture_samples, recording.length)
        capture[:, first - start + lead :][:, : end - first] = recording.read(first, end - first).T
    return samples


def _first_frame_start(plan: Plan, sent: Sent, recording: _Recording, path: Path) -> int:
    """If the train was sent over and over, its first whole appearance."""
    frame = sent.frames[0]
    frame_length = frame.shape[1]
    receivers = plan.scenario.frame.num_rx_antennas
    # (lag, power) of the best match in each piece. A piece is no longer than a period, so it has one burst at most.
    peaks = []
    step = min(_SEARCHED_LAGS, sent.period_samples)
    for first in range(0, recording.length - frame_length + 1, step):
        count = min(step + frame_length - 1, recording.length - first)
        profile = delay_profile(frame, np.nan_to_num(recording.read(first, count).T[:receivers]))
        if stands_out(profile, receivers * len(frame)):
            peaks.append((first + int(profile.argmax()), profile.max()))
    if not peaks:
        raise InputError(f"the radar's channels in {path} hold nothing of {sent.name}_send; is it this step's capture?")
    highest = max(power for _, power in peaks)
    return next(lag for lag, power in peaks if power >= _SAME_BURST_SHARE * highest)
