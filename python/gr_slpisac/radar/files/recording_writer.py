"""Writing SigMF recordings of sent and received frames. `recordings` describes the format."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable
from gr_slpisac.files.atomic import writing
from gr_slpisac.files.paths import user_path
from gr_slpisac.files.sigmf_files import load_sigmf, sigmf_path, write_sigmf_meta
from gr_slpisac.files.sigmf_names import DATA, FRAME_TIMES, META
from gr_slpisac.radar.files.recordings import FORMAT_VERSION, TIME_DTYPE
from gr_slpisac.waveform import FrameConfig

# Left out where a frame does not use them, so that a release without them can read the recording.
_OPTIONAL_FRAME_KEYS = (
    "qam_order",
    "antenna_positions_wavelengths",
    "rx_antenna_positions_wavelengths",
    "steering_file",
)


@dataclasses.dataclass(frozen=True)
class _OpenFiles:
    times: IO[bytes]
    data: IO[bytes]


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
        # If the package is missing, fail now and not at the first frame.
        load_sigmf()
        self._path = path
        self._config = config
        self._overwrite = overwrite
        self._meta_path = sigmf_path(path, META)
        self._data_path = sigmf_path(path, DATA)
        self._times_path = sigmf_path(path, FRAME_TIMES)
        self._check_names()
        self._description = description or "Sent frames, one channel for each antenna, then their echoes"
        self._fields = {
            "format_version": FORMAT_VERSION,
            "frame": _frame_fields(config),
            "period_samples": period_samples or config.frame_length,
            "look_angle_deg": look_angle_deg,
        }
        self._files = contextlib.ExitStack()
        self._open_files: _OpenFiles | None = None
        self.frames_written = 0

    def write(self, streams: Sequence[Array], times_samples: Sequence[int]) -> None:
        """Append frames.

        Args:
            streams: (frames, frame_length) samples for each channel: the transmit antennas, then the receive antennas.
            times_samples: (frames,), the time of each frame's first sample.
        """
        if not self.frames_written:
            self._check_names()
            self._write_meta()
        with writing(self._data_path):
            try:
                files = self._open_files or self._open()
                times = np.array(times_samples, TIME_DTYPE)
                interleaved = np.stack(streams, axis=-1).astype("<c8")
                _append(files.times, times)
                _append(files.data, interleaved)
            except OSError:
                self._abandon()
                raise
        self.frames_written += len(times_samples)

    def close(self) -> None:
        """Mark each burst as a capture."""
        if self._open_files is None:
            return
        self._open_files = None
        with writing(self._data_path):
            self._files.close()
        length = self._config.frame_length
        times = np.fromfile(self._times_path, TIME_DTYPE)
        # A burst begins with each frame that does not follow the last without a gap.
        first_frames = np.flatnonzero(np.diff(times, prepend=times[:1]) != length)
        first_samples = first_frames * length
        self._write_meta(zip(first_samples.tolist(), times[first_frames].tolist(), strict=True))

    def _check_names(self) -> None:
        """Refuse to replace a recording that holds samples, unless asked to."""
        is_empty = self._data_path.is_file() and not self._data_path.stat().st_size
        may_replace = self._overwrite or is_empty
        for path in (self._meta_path, self._data_path, self._times_path):
            if path.exists() and not may_replace:
                named = self._data_path if self._data_path.exists() else path
                raise InputError(f"{named} exists; choose another name, or remove it")
            check_writable(path, over_recording=True)

    def _write_meta(self, bursts: Iterable[tuple[int, int]] = ()) -> None:
        """Each of `bursts` is the index of its first sample in the file, and that sample's time."""
        config = self._config
        channels = config.num_antennas + config.num_rx_antennas
        write_sigmf_meta(
            self._path, channels, self._description, self._fields, config.sample_rate_hz, config.carrier_hz, bursts
        )

    def _open(self) -> _OpenFiles:
        mode = "ab" if self.frames_written else "wb"
        self._open_files = _OpenFiles(
            times=self._files.enter_context(self._times_path.open(mode)),
            data=self._files.enter_context(self._data_path.open(mode)),
        )
        return self._open_files

    def _abandon(self) -> None:
        """After a failed write, keep the frames that were written. If there are none, leave no files."""
        self._open_files = None
        with contextlib.suppress(OSError):
            self._files.close()
        if not self.frames_written:
            for path in (self._times_path, self._data_path, self._meta_path):
                path.unlink(missing_ok=True)


def _append(file: IO[bytes], values: Array) -> None:
    file.write(values.tobytes())
    file.flush()


def _frame_fields(config: FrameConfig) -> dict[str, object]:
    """The frame configuration, as the metadata holds it."""
    fields = dataclasses.asdict(config)
    if config.steering_file:
        fields["steering_file"] = str(user_path(config.steering_file).absolute())
    return {name: value for name, value in fields.items() if value or name not in _OPTIONAL_FRAME_KEYS}
