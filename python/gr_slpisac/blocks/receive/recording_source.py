"""One channel of a recording, as a user's radio heard it."""

import math
from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_DONE, Block
from gr_slpisac.errors import InputError
from gr_slpisac.files.iq import raw_reader
from gr_slpisac.files.sigmf_files import SigmfReader
from gr_slpisac.files.sigmf_names import is_sigmf


class RecordingSource(Block):
    """Plays SigMF of one channel, or a File Sink's samples, once. A rate that is stated must be `sample_rate_hz`."""

    def __init__(self, path: str, sample_rate_hz: float) -> None:
        super().__init__("Recording Source", None, [np.complex64])
        self._read: Callable[[int, int], Array]
        if is_sigmf(path):
            reader = SigmfReader(path)
            stated_hz = reader.fields.get("core:sample_rate", sample_rate_hz)
            if reader.num_channels != 1:
                raise InputError(f"{path} has {reader.num_channels} channels, and a user hears one")
            if not (isinstance(stated_hz, int | float) and math.isclose(stated_hz, sample_rate_hz, rel_tol=1e-4)):
                raise InputError(
                    f"{path} was recorded at {stated_hz} S/s, and the frames are for {sample_rate_hz:.10g}"
                )
            self._count, self._read = reader.count, reader.read
        else:
            self._count, self._read = raw_reader(path)
        if not self._count:
            raise InputError(f"{path} holds no samples")
        self.on_reset()

    def on_reset(self) -> None:
        self._position = 0

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(outputs[0]), self._count - self._position)
        if not count:
            return WORK_DONE
        outputs[0][:count] = self._read(self._position, count).ravel()
        self._position += count
        return count
