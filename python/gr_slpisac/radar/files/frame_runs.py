"""Where the frames lie in a SigMF recording, and when each began, by its captures."""

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files.sigmf_files import SigmfReader

# Dates are rounded, often to a microsecond.
_DATE_RESOLUTION_S = 1e-6
# Leaves room to add a recording's length in a signed 64-bit integer.
_LARGEST_INDEX = 2**62


class FrameRuns:
    """A *run* is one or more captures without a gap in time. Frames follow each other from each run's start.

    Args:
        reader: The recording.
        frame_length: In samples.
        sample_rate_hz: Converts the captures' dates to samples.

    Attributes:
        num_frames: The whole frames of all runs.
        period_samples: The step of the grid on which frames begin.
    """

    def __init__(self, reader: SigmfReader, frame_length: int, sample_rate_hz: float) -> None:
        self._frame_length = frame_length
        # A recording that was cut short may list captures beyond its end.
        capture_starts = np.minimum(reader.starts, reader.count)
        capture_times = _capture_times(reader, sample_rate_hz)
        unrecorded_samples = capture_times - capture_starts
        begins_run = np.append(True, np.diff(unrecorded_samples) != 0)

        # Each of these is (runs,).
        self._starts = capture_starts[begins_run]
        self._times = capture_times[begins_run]
        self._counts = np.diff(self._starts, append=reader.count) // frame_length
        self._first_frames = np.cumsum(self._counts) - self._counts

        self.num_frames = int(self._counts.sum())
        period = reader.fields.get("slpisac:period_samples", self._apparent_period())
        self.period_samples = checks.whole("slpisac:period_samples", period, frame_length)

    def starts(self, frames: Array) -> Array:
        """(frames,): the index in the file of each one's first sample."""
        return self._along_runs(self._starts, frames, self._frame_length)

    def times(self, frames: Array) -> Array:
        """(frames,): the time of each one's first sample."""
        # A recording that marks no bursts has a frame in every period.
        step = self._frame_length if len(self._starts) > 1 else self.period_samples
        return self._along_runs(self._times, frames, step)

    def _along_runs(self, at_run_starts: Array, frames: Array, step: int) -> Array:
        runs = np.searchsorted(self._first_frames, frames, side="right") - 1
        within_run = frames - self._first_frames[runs]
        return at_run_starts[runs] + within_run * step

    def _apparent_period(self) -> int:
        """Bursts of one frame each lie on a grid whose step is their shortest distance."""
        if self._counts.max() != 1 or self.num_frames < 2:
            return self._frame_length
        distances = np.diff(self._times[self._counts > 0])
        return max(distances.min(), self._frame_length)


def _capture_times(reader: SigmfReader, sample_rate_hz: float) -> Array:
    """(captures,): when each began, in samples: by its global index, or by its date, or straight after the last."""
    captures = reader.captures
    if any("core:global_index" in capture for capture in captures):
        return _times_by_index(reader)
    if len(captures) > 1 and all("core:datetime" in capture for capture in captures):
        return _times_by_date(reader, sample_rate_hz)
    return np.array(reader.starts)


def _times_by_index(reader: SigmfReader) -> Array:
    times = []
    for capture, start in zip(reader.captures, reader.starts, strict=True):
        index = capture.get("core:global_index", start)
        times.append(checks.whole("core:global_index", index, 0, _LARGEST_INDEX))
    return np.array(times)


def _times_by_date(reader: SigmfReader, sample_rate_hz: float) -> Array:
    try:
        dates = np.array([str(capture["core:datetime"]).rstrip("Z") for capture in reader.captures], "datetime64[ns]")
    except ValueError as error:
        raise InputError(f"a capture's core:datetime is not a date: {error}") from error
    starts = np.array(reader.starts)
    elapsed_s = (dates - dates[0]).astype(float) * 1e-9
    times = starts[0] + np.rint(elapsed_s * sample_rate_hz).astype(int)
    has_no_gaps = np.abs(times - starts).max() <= 1 + _DATE_RESOLUTION_S * sample_rate_hz
    return starts if has_no_gaps else times
