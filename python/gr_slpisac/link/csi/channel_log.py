"""A user's channel estimates with their times, in the form that a scenario's `fading.file` replays."""

import tempfile
import warnings

import numpy as np

from gr_slpisac.files.array_files import check_array_path, write_arrays
from gr_slpisac.files.paths import FilePath
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.waveform import FrameConfig

# A gigabyte, which `save` must hold in memory. The file then stays within what can be read back.
_MOST_VALUES = 1 << 27


class ChannelLog:
    """Estimates wait in a temporary file, so memory stays flat. `save` writes all so far, as .npz or .mat.

    Args:
        config: The frame configuration.
        path: The file to write.
    """

    def __init__(self, config: FrameConfig, path: FilePath) -> None:
        check_array_path(path)
        self._config = config
        self._path = path
        # Files run from the lowest subcarrier up, and not in FFT order.
        self._order = np.argsort(config.carrier_indices[config.active])
        shape = (config.num_active, 1, config.num_antennas)
        self._row = np.dtype([("channel", "<c8", shape), ("time_us", "<f8"), ("noise_power", "<f4")])
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self.count = 0

    def __del__(self) -> None:
        if hasattr(self, "_spool"):
            self._spool.close()

    def add(self, frame: ReceivedFrame, time_s: float) -> None:
        """Keep a frame's own estimate, unless interference hit it."""
        if frame.estimate is None:
            return
        if (self.count + 1) * frame.estimate.size > _MOST_VALUES:
            warnings.warn(f"{self._path} is full at {self.count} estimates; later ones are not recorded", stacklevel=1)
            return
        row = (frame.estimate[self._order, None], 1e6 * time_s, frame.report.noise_power)
        self._spool.write(np.array(row, self._row).tobytes())
        self.count += 1

    def save(self) -> None:
        """Without any estimate, an older file stays."""
        if not self.count:
            return
        config = self._config
        self._spool.seek(0)
        rows = np.frombuffer(self._spool.read(), self._row)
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
