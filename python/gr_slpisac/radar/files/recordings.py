"""SigMF recordings of sent and received frames.

The channels are the transmit antennas, then the receive antennas. The metadata is written first and the
samples are only appended, so a recording that a crash cut short opens up to its last whole frame. Each
frame's time goes to a third file for the same reason; the captures repeat it once the recording is closed.
"""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable, from_table
from gr_slpisac.files.atomic import writing
from gr_slpisac.files.paths import input_path, user_path
from gr_slpisac.files.sigmf_files import SigmfReader, load_sigmf, sigmf_path, write_sigmf_meta
from gr_slpisac.files.sigmf_names import DATA, FRAME_TIMES, META, is_archive
from gr_slpisac.waveform import FrameConfig

FORMAT_VERSION = 1
TIMES_SUFFIX = FRAME_TIMES
_TIME = np.dtype("<i8")
_RETUNED_HZ = 100.0
_OPTIONAL_FRAME_KEYS = (
    "qam_order",
    "antenna_positions_wavelengths",
    "rx_antenna_positions_wavelengths",
    "steering_file",
)


class RecordingWriter:
    """Appends frames to a new SigMF recording.

    Nothing is written before the first frame, and more may follow a `close`.

    Args:
        path: The recording's name.
        config: The frame configuration.
        period_samples: From one frame's start to the next; by default, the frame's length.
        look_angle_deg: The look direction, for the metadata.
        description: Free text for the metadata.
        overwrite: Replace an existing recording, which is otherwise kept.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        config: FrameConfig,
        period_samples: int | None = None,
        look_angle_deg: float = 0.0,
        description: str = "",
        overwrite: bool = False,
    ) -> None:
        load_sigmf()
        self._path, self._config, self._overwrite = path, config, overwrite
        self._paths = [sigmf_path(path, suffix) for suffix in (FRAME_TIMES, DATA, META)]
        self._check_names()
        self._description = description or "Sent frames, one channel for each antenna, then their echoes"
        self._fields = {
            "format_version": FORMAT_VERSION,
            "frame": _frame_fields(config),
            "period_samples": period_samples or config.frame_length,
            "look_angle_deg": look_angle_deg,
        }
        self._files: list[IO[bytes]] = []
        self.frames_written = 0

    def _check_names(self) -> None:
        data = self._paths[1]
        is_empty = data.is_file() and not data.stat().st_size
        for path in reversed(self._paths):
            if path.exists() and not (self._overwrite or is_empty):
                raise InputError(f"{data if data.exists() else path} exists; choose another name, or remove it")
            check_writable(path, over_recording=True)

    def _write_meta(self, bursts: Iterable[tuple[int, int]] = ()) -> None:
        config = self._config
        channels, tuning = config.num_antennas + config.num_rx_antennas, (config.sample_rate_hz, config.carrier_hz)
        write_sigmf_meta(self._path, channels, self._description, self._fields, *tuning, bursts)

    def write(self, streams: Sequence[Array], times_samples: Sequence[int]) -> None:
        """Append frames.

        Args:
            streams: (frames, frame_length) samples for each channel: the transmit antennas, then the receive antennas.
            times_samples: (frames,), the time of each frame's first sample.
        """
        if not self.frames_written:
            self._check_names()
            self._write_meta()
        with writing(self._paths[1]):
            try:
                mode = "ab" if self.frames_written else "wb"
                self._files = self._files or [path.open(mode) for path in self._paths[:2]]
                contents = (np.array(times_samples, _TIME), np.stack(streams, axis=-1).astype("<c8"))
                for file, values in zip(self._files, contents, strict=True):
                    file.write(values.tobytes())
                    file.flush()
            except OSError:
                self._abandon()
                raise
        self.frames_written += len(times_samples)

    def _abandon(self) -> None:
        files, self._files = self._files, []
        for file in files:
            with contextlib.suppress(OSError):
                file.close()
        for path in () if self.frames_written else self._paths:
            path.unlink(missing_ok=True)

    def close(self) -> None:
        """Mark each burst as a capture."""
        files, self._files = self._files, []
        with writing(self._paths[1]):
            for file in files:
                file.close()
        if files:
            times, length = np.fromfile(self._paths[0], _TIME), self._config.frame_length
            firsts = np.flatnonzero(np.diff(times, prepend=times[:1]) != length)
            self._write_meta(zip((firsts * length).tolist(), times[firsts].tolist(), strict=True))


class Recording:
    """Reads a recording, or a SigMF archive, frame by frame, so it may be larger than memory.

    Args:
        path: The recording or the archive.
        config: The sizes of the frames in another program's recording. The sample rate and the frequency are the
            recording's own, where it states them.
    """

    def __init__(self, path: str | os.PathLike[str], config: FrameConfig | None = None) -> None:
        self._reader = reader = SigmfReader(path)
        try:
            self._read_fields(reader.fields, config)
            self._count = self._find_frames()
        except InputError as error:
            raise InputError(f"{reader.name}: {error}") from error
        # After a crash this file is ahead of the captures.
        self._times_path = None if is_archive(path) else input_path(sigmf_path(path, FRAME_TIMES))
        if self._times_path and self._times_path.is_file():
            self._count = min(self._count, self._times_path.stat().st_size // _TIME.itemsize)
        else:
            self._times_path = None
        if not self._count:
            raise InputError(f"{reader.name} holds less than one whole frame")
        if 2 * (used := self._count * self.config.frame_length) <= reader.count:
            warnings.warn(f"only {used} of the {reader.count} samples of {path} make whole frames", stacklevel=2)

    def _read_fields(self, fields: dict[str, object], config: FrameConfig | None) -> None:
        if checks.whole("slpisac:format_version", fields.get("slpisac:format_version", 1)) > FORMAT_VERSION:
            raise InputError("it was written by a later release of gr-slpisac")
        if "slpisac:frame" in fields:
            config = from_table(FrameConfig, fields["slpisac:frame"], "slpisac:frame")
        elif config is None:
            raise InputError("it does not describe the frames (slpisac:frame); give a scenario that does (--scenario)")
        else:
            config = self._at_own_tuning(config)
        self.config = config
        channels = config.num_antennas + config.num_rx_antennas
        if (found := self._reader.num_channels) != channels:
            raise InputError(f"it has {found} channels; expected {channels}, the sent and then the received")
        self.look_angle_deg = checks.real("slpisac:look_angle_deg", fields.get("slpisac:look_angle_deg", 0), -90, 90)

    def _at_own_tuning(self, config: FrameConfig) -> FrameConfig:
        reader = self._reader
        stated = (each["core:frequency"] for each in reader.captures if each.get("core:frequency"))
        carriers_hz = [checks.real("core:frequency", value, positive=True) for value in stated] or [config.carrier_hz]
        if max(carriers_hz) - min(carriers_hz) > _RETUNED_HZ:
            raise InputError(f"it was retuned, between {min(carriers_hz):.10g} and {max(carriers_hz):.10g} Hz")
        rate_hz = reader.fields.get("core:sample_rate", config.sample_rate_hz)
        rate_hz = checks.real("core:sample_rate", rate_hz, positive=True)
        return dataclasses.replace(config, sample_rate_hz=rate_hz, carrier_hz=carriers_hz[0])

    def _find_frames(self) -> int:
        """Frames follow each other from the start of each run of captures that has no gap. Returns their number."""
        reader, length = self._reader, self.config.frame_length
        starts = np.minimum(reader.starts, reader.count)
        times = _capture_times(reader, self.config.sample_rate_hz)
        begins = np.flatnonzero(np.diff(times - starts, prepend=times[0] - starts[0] - 1))
        self._starts, self._times = starts[begins], times[begins]
        counts = np.diff(self._starts, append=reader.count) // length
        self._first_frames = np.cumsum(counts) - counts
        # Bursts of one frame each lie on a grid whose step is their shortest distance.
        gaps = np.diff(self._times[counts > 0]) if counts.max() == 1 else np.zeros(0)
        period = reader.fields.get("slpisac:period_samples", max(gaps.min(), length) if len(gaps) else length)
        self.period_samples = checks.whole("slpisac:period_samples", period, length)
        self._step = length if len(begins) > 1 else self.period_samples
        return int(counts.sum())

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
        frames, length = np.arange(first, min(first + count, self._count)), self.config.frame_length
        runs = np.searchsorted(self._first_frames, frames, side="right") - 1
        within = frames - self._first_frames[runs]
        samples = np.empty((self._reader.num_channels, len(frames), length), np.complex64)
        for frame, start in enumerate((self._starts[runs] + within * length).tolist()):
            samples[:, frame] = self._reader.read(start, length).T
        if self._times_path:
            return samples, np.fromfile(self._times_path, _TIME, len(frames), offset=first * _TIME.itemsize).tolist()
        return samples, (self._times[runs] + within * self._step).tolist()

    def frames(self) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and the time of its first sample."""
        for frame in range(self._count):
            samples, times = self.read(frame, 1)
            yield samples[: self.config.num_antennas, 0], samples[self.config.num_antennas :, 0], times[0]


def _frame_fields(config: FrameConfig) -> dict[str, object]:
    """Keys that a frame does not use are left out, so that a release without them can read the recording."""
    fields = dataclasses.asdict(config)
    fields["steering_file"] = config.steering_file and str(user_path(config.steering_file).absolute())
    return {name: value for name, value in fields.items() if value or name not in _OPTIONAL_FRAME_KEYS}


def _capture_times(reader: SigmfReader, sample_rate_hz: float) -> Array:
    """When each capture began, in samples: by its global index, or by its date, or straight after the last."""
    starts, captures = np.array(reader.starts), reader.captures
    if any("core:global_index" in each for each in captures):
        given = (each.get("core:global_index", start) for each, start in zip(captures, reader.starts, strict=True))
        return np.array([checks.whole("core:global_index", index, 0, 2**62) for index in given])
    if len(captures) == 1 or not all("core:datetime" in each for each in captures):
        return starts
    try:
        dates = np.array([str(each["core:datetime"]).rstrip("Z") for each in captures], "datetime64[ns]")
    except ValueError as error:
        raise InputError(f"a capture's core:datetime is not a date: {error}") from error
    times = starts[0] + np.rint((dates - dates[0]).astype(float) * 1e-9 * sample_rate_hz).astype(int)
    # Dates are rounded, often to a microsecond.
    return starts if np.abs(times - starts).max() <= 1 + 1e-6 * sample_rate_hz else times
