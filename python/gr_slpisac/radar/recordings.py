"""SigMF recordings of sent and received frames.

The channels are the transmit antennas, then the receive antennas. The metadata is written first and the
samples are only appended, so a recording that a crash cut short opens up to its last whole frame. Each
frame's time goes to a third file for the same reason.
"""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable, from_table, read_json
from gr_slpisac.files.sigmf_files import sigmf_path, write_sigmf_meta
from gr_slpisac.waveform import FrameConfig

FORMAT_VERSION = 1
TIMES_SUFFIX = ".frame-times"
_TIME = np.dtype("<i8")
_DATATYPES = {"cf32_le": "<f4", "cf32_be": ">f4", "ci16_le": "<i2", "ci16_be": ">i2"}


class RecordingWriter:
    """Appends frames to a new recording. An existing one is kept unless `overwrite` is set."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        config: FrameConfig,
        period_samples: int | None = None,
        look_angle_deg: float = 0.0,
        description: str = "",
        overwrite: bool = False,
    ) -> None:
        data_path = sigmf_path(path, ".sigmf-data")
        check_writable(data_path)
        if not overwrite and data_path.exists():
            raise InputError(f"{data_path} exists; choose another name, or remove it")
        fields = {
            "format_version": FORMAT_VERSION,
            "frame": dataclasses.asdict(config),
            "period_samples": period_samples or config.frame_length,
            "look_angle_deg": look_angle_deg,
        }
        channels = config.num_antennas + config.num_rx_antennas
        summary = description or "Sent frames, one channel for each antenna, then their echoes"
        write_sigmf_meta(path, channels, summary, fields, config.sample_rate_hz, config.carrier_hz)
        self._data, self._times = data_path.open("wb"), sigmf_path(path, TIMES_SUFFIX).open("wb")

    def write(self, streams: Sequence[Array], times_samples: Sequence[int]) -> None:
        """Append (frames, frame_length) for each channel, with the time of each frame's first sample."""
        try:
            self._times.write(np.array(times_samples, _TIME).tobytes())
            self._times.flush()
            self._data.write(np.stack(streams, axis=-1).astype("<c8").tobytes())
            self._data.flush()
        except OSError as error:
            raise InputError(f"cannot write {self._data.name}: {error.strerror}") from error

    def close(self) -> None:
        self._data.close()
        self._times.close()


class Recording:
    """Reads a recording frame by frame, so it may be larger than memory.

    `config` describes the frames of a recording from other software, whose metadata does not.
    """

    def __init__(self, path: str | os.PathLike[str], config: FrameConfig | None = None) -> None:
        meta_path, self._data_path = sigmf_path(path, ".sigmf-meta"), sigmf_path(path, ".sigmf-data")
        if Path(path).suffix == ".sigmf" and Path(path).is_file():
            raise InputError(f"{path} is an archive; unpack it with `tar xf`, and name its .sigmf-meta file")
        fields = read_json(meta_path).get("global")
        if not isinstance(fields, dict):
            raise InputError(f"{meta_path} is not SigMF metadata: it has no global object")
        try:
            self._read_fields(fields, config)
        except InputError as error:
            raise InputError(f"{meta_path}: {error}") from error
        if not self._data_path.is_file():
            raise InputError(f"cannot read {self._data_path}: there is no such file")
        self._count = self._data_path.stat().st_size // self._frame_bytes
        self._times_path = sigmf_path(path, TIMES_SUFFIX)
        if self._times_path.is_file():
            self._count = min(self._count, self._times_path.stat().st_size // _TIME.itemsize)
        if not self._count:
            raise InputError(f"{self._data_path} holds less than one whole frame")

    def _read_fields(self, fields: dict[str, object], config: FrameConfig | None) -> None:
        if checks.whole("slpisac:format_version", fields.get("slpisac:format_version", 1)) > FORMAT_VERSION:
            raise InputError("it was written by a later release of gr-slpisac")
        if "slpisac:frame" in fields:
            config = from_table(FrameConfig, fields["slpisac:frame"], "slpisac:frame")
        if config is None:
            raise InputError("it does not describe the frames (slpisac:frame); give a scenario that does")
        self.config = config
        self._channels = config.num_antennas + config.num_rx_antennas
        if (found := fields.get("core:num_channels", 1)) != self._channels:
            raise InputError(f"it has {found} channels; expected {self._channels}, the sent and then the received")
        self._part = np.dtype(_DATATYPES[checks.one_of("core:datatype", fields.get("core:datatype"), _DATATYPES)])
        self._frame_bytes = 2 * self._part.itemsize * self._channels * config.frame_length
        period = fields.get("slpisac:period_samples", config.frame_length)
        self.period_samples = checks.whole("slpisac:period_samples", period, config.frame_length)
        self.look_angle_deg = checks.real("slpisac:look_angle_deg", fields.get("slpisac:look_angle_deg", 0), -90, 90)

    def __len__(self) -> int:
        return self._count

    def read(self, first: int, count: int) -> tuple[Array, list[int]]:
        """(channels, frames, frame_length) samples, and each frame's time. Integers are scaled to 1."""
        count = min(count, self._count - first)
        parts = np.fromfile(
            self._data_path,
            self._part,
            count * self._frame_bytes // self._part.itemsize,
            offset=first * self._frame_bytes,
        ).astype(np.float32)
        if self._part.kind == "i":
            parts /= 32768
        samples = np.moveaxis(parts.view(np.complex64).reshape(count, -1, self._channels), -1, 0)
        if self._times_path.is_file():
            return samples, np.fromfile(self._times_path, _TIME, count, offset=first * _TIME.itemsize).tolist()
        return samples, [frame * self.period_samples for frame in range(first, first + count)]

    def frames(self) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and the time of its first sample."""
        for frame in range(self._count):
            samples, times = self.read(frame, 1)
            yield samples[: self.config.num_antennas, 0], samples[self.config.num_antennas :, 0], times[0]
