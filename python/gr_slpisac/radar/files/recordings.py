"""SigMF recordings of sent and received frames: their format, and reading them.

The channels are the transmit antennas, then the receive antennas. The metadata is written first and the
samples are only appended, so a recording that a crash cut short opens up to its last whole frame. Each
frame's time goes to a third file for the same reason; the captures repeat it once the recording is closed.
"""

import dataclasses
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import from_table
from gr_slpisac.files.paths import input_path
from gr_slpisac.files.sigmf_files import SigmfReader, sigmf_path
from gr_slpisac.files.sigmf_names import FRAME_TIMES, is_archive
from gr_slpisac.radar.files.frame_runs import FrameRuns
from gr_slpisac.waveform import FrameConfig

FORMAT_VERSION = 1
TIMES_SUFFIX = FRAME_TIMES
# Of each frame's time, in samples, in the third file.
TIME_DTYPE = np.dtype("<i8")
# Captures whose stated frequencies differ by less than this have one tuning, rounded differently.
_RETUNED_HZ = 100.0


class Recording:
    """Reads a recording, or a SigMF archive, frame by frame, so it may be larger than memory.

    Args:
        path: The recording or the archive.
        config: The sizes of the frames in another program's recording. The sample rate and the frequency are the
            recording's own, where it states them.
    """

    def __init__(self, path: str | os.PathLike[str], config: FrameConfig | None = None) -> None:
        self._reader = SigmfReader(path)
        name = self._reader.name
        try:
            self.config = _frame_config(self._reader, config)
            look_angle_deg = self._reader.fields.get("slpisac:look_angle_deg", 0)
            self.look_angle_deg = checks.real("slpisac:look_angle_deg", look_angle_deg, -90, 90)
            self._runs = FrameRuns(self._reader, self.config.frame_length, self.config.sample_rate_hz)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        self.period_samples = self._runs.period_samples

        self._count = self._runs.num_frames
        # After a crash this file is ahead of the captures.
        self._times_path = _times_file(path)
        if self._times_path:
            self._count = min(self._count, self._times_path.stat().st_size // TIME_DTYPE.itemsize)
        if not self._count:
            raise InputError(f"{name} holds less than one whole frame")
        used = self._count * self.config.frame_length
        if 2 * used <= self._reader.count:
            warnings.warn(f"only {used} of the {self._reader.count} samples of {path} make whole frames", stacklevel=2)

    def __len__(self) -> int:
        return self._count

    def read(self, first: int, count: int) -> tuple[Array, list[int]]:
        """Read consecutive frames. Integers are scaled to 1.

        Args:
            first: The index of the first.
            count: How many; fewer come at the recording's end.

        Returns:
            The (channels, frames, frame_length) samples, sent and then received, and each frame's time in samples.
        """
        frames = np.arange(first, min(first + count, self._count))
        length = self.config.frame_length
        samples = np.empty((self._reader.num_channels, len(frames), length), np.complex64)
        for index, start in enumerate(self._runs.starts(frames).tolist()):
            samples[:, index] = self._reader.read(start, length).T
        if self._times_path:
            times = np.fromfile(self._times_path, TIME_DTYPE, len(frames), offset=first * TIME_DTYPE.itemsize)
        else:
            times = self._runs.times(frames)
        return samples, times.tolist()

    def frames(self) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and the time of its first sample."""
        num_antennas = self.config.num_antennas
        for frame in range(self._count):
            samples, times = self.read(frame, 1)
            yield samples[:num_antennas, 0], samples[num_antennas:, 0], times[0]


def _frame_config(reader: SigmfReader, given: FrameConfig | None) -> FrameConfig:
    """The recording's own, or else the given one."""
    fields = reader.fields
    if checks.whole("slpisac:format_version", fields.get("slpisac:format_version", 1)) > FORMAT_VERSION:
        raise InputError("it was written by a later release of gr-slpisac")
    if "slpisac:frame" in fields:
        config = from_table(FrameConfig, fields["slpisac:frame"], "slpisac:frame")
    elif given is not None:
        config = _at_own_tuning(reader, given)
    else:
        raise InputError("it does not describe the frames (slpisac:frame); give a scenario that does (--scenario)")
    expected = config.num_antennas + config.num_rx_antennas
    if reader.num_channels != expected:
        raise InputError(f"it has {reader.num_channels} channels; expected {expected}, the sent and then the received")
    return config


def _at_own_tuning(reader: SigmfReader, config: FrameConfig) -> FrameConfig:
    """`config`, with the sample rate and the frequency that the recording states."""
    stated = [capture["core:frequency"] for capture in reader.captures if capture.get("core:frequency")]
    carriers_hz = [checks.real("core:frequency", value, positive=True) for value in stated] or [config.carrier_hz]
    if max(carriers_hz) - min(carriers_hz) > _RETUNED_HZ:
        raise InputError(f"it was retuned, between {min(carriers_hz):.10g} and {max(carriers_hz):.10g} Hz")
    rate_hz = reader.fields.get("core:sample_rate", config.sample_rate_hz)
    rate_hz = checks.real("core:sample_rate", rate_hz, positive=True)
    return dataclasses.replace(config, sample_rate_hz=rate_hz, carrier_hz=carriers_hz[0])


def _times_file(path: str | os.PathLike[str]) -> Path | None:
    """The file of the frames' times, if the recording has one."""
    if is_archive(path):
        return None
    times_path = input_path(sigmf_path(path, FRAME_TIMES))
    return times_path if times_path.is_file() else None
