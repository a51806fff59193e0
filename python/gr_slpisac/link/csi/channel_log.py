"""A user's channel estimates with their times, in the form that a scenario's `fading.file` replays."""

import threading
import warnings

import numpy as np

from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import check_array_path, write_arrays
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.files.spool import Spool
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.waveform import FrameConfig

# A gigabyte. The file then stays within what can be read back.
_MOST_VALUES = 1 << 27
# What a kill costs while the file is small.
_LEAST_PAUSE_S = 0.5
# The whole file is written each time, so the pauses grow with it. This is little for any disk.
_BYTES_PER_S = 10e6
# On a full disk, each further attempt keeps this share of the estimates.
_SHORTER = 0.8


class ChannelLog:
    """Writes the estimates so far again and again in the background, so that even a kill leaves a whole file.

    They wait on the file's own disk, so memory stays flat. Without any estimate, an older file stays.

    Args:
        config: The frame configuration.
        path: The .npz or .mat file to write.
    """

    def __init__(self, config: FrameConfig, path: FilePath) -> None:
        check_array_path(path)
        self._config = config
        self._path = path
        # Files run from the lowest subcarrier up, and not in FFT order.
        self._order = np.argsort(config.carrier_indices[config.active])
        shape = (config.num_active, 1, config.num_antennas)
        self._row = np.dtype([("channel", "<c8", shape), ("time_us", "<f8"), ("noise_power", "<f4")])
        self._spool = Spool(next(folder for folder in user_path(path).resolve().parents if folder.exists()))
        self._writer: threading.Thread | None = None
        self._is_ending = threading.Event()
        self._count_in_file = 0
        self.count = 0

    def add(self, frame: ReceivedFrame, time_s: float) -> None:
        """Keep a frame's own estimate, unless interference hit it."""
        if frame.estimate is None:
            return
        if (self.count + 1) * frame.estimate.size > _MOST_VALUES:
            warnings.warn(f"{self._path} is full at {self.count} estimates; later ones are not recorded", stacklevel=1)
            return
        row = (frame.estimate[self._order, None], 1e6 * time_s, frame.report.noise_power)
        self._spool.append(np.array(row, self._row).tobytes())
        self.count += 1
        if not self._writer:
            self._is_ending.clear()
            self._writer = threading.Thread(target=self._keep_writing, name="channel log", daemon=True)
            self._writer.start()

    def save(self) -> None:
        """Write all the estimates now, and rest until there is another. On a full disk, write as many as fit."""
        if self._writer:
            self._is_ending.set()
            self._writer.join()
            self._writer = None
        try:
            self._write(self.count)
            return
        except InputError as error:
            # Only its words, as its traceback would keep the spool on the disk.
            cause = str(error)
        self._write_what_fits()
        if self._count_in_file < self.count:
            raise InputError(f"{cause}; {self._what_is_kept()} of {self.count} estimates")

    def _keep_writing(self) -> None:
        has_warned = False
        while not self._is_ending.wait(max(_LEAST_PAUSE_S, self.count * self._row.itemsize / _BYTES_PER_S)):
            try:
                self._write(self.count)
            except InputError as error:
                # The link goes on, and somebody may yet make room.
                if not has_warned:
                    warnings.warn(f"{error}; {self._what_is_kept()} of the estimates until it can be", stacklevel=1)
                has_warned = True

    def _what_is_kept(self) -> str:
        return f"it has the first {self._count_in_file}" if self._count_in_file else "it has none"

    def _write_what_fits(self) -> None:
        self._spool.leave_disk()
        count = self.count
        while count > self._count_in_file:
            try:
                self._write(count)
            except InputError:
                count = int(_SHORTER * count)

    def _write(self, count: int) -> None:
        """The first so many, unless the file has them."""
        if count == self._count_in_file:
            return
        config = self._config
        rows = self._spool.contents().view(self._row)[:count]
        arrays = {
            "channel": rows["channel"],
            "time_us": rows["time_us"],
            "noise_power": rows["noise_power"],
            "tones": config.carrier_indices[config.active][self._order],
            "num_carriers": config.num_carriers,
            "sample_rate_hz": config.sample_rate_hz,
            "carrier_hz": config.carrier_hz,
        }
        write_arrays(self._path, arrays)
        self._count_in_file = count
