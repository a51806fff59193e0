"""One channel of a recording, as a user's radio heard it."""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_DONE, Block
from gr_slpisac.errors import InputError
from gr_slpisac.files.sample_files import open_samples


class RecordingSource(Block):
    """Plays one channel's samples, once.

    Args:
        path: SigMF; an .npz, .npy or .mat FILE[:NAME]; or a File Sink's samples.
        sample_rate_hz: The rate that the file must have, if it states one.
        iq: Where I and Q are in an array that is not complex: "interleaved", "split" or "real".
    """

    def __init__(self, path: str, sample_rate_hz: float, *, iq: str | None = None) -> None:
        super().__init__("Recording Source", None, [np.complex64])
        self._samples = open_samples(path, iq)
        if self._samples.num_channels != 1:
            raise InputError(f"{path} has {self._samples.num_channels} channels, and a user hears one")
        stated_hz = self._samples.sample_rate_hz
        if stated_hz is not None and not math.isclose(stated_hz, sample_rate_hz, rel_tol=1e-4):
            raise InputError(
                f"{path} was recorded at {stated_hz:.10g} S/s, and the frames are for {sample_rate_hz:.10g}"
            )
        self.on_reset()

    def on_reset(self) -> None:
        self._position = 0

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(outputs[0]), self._samples.length - self._position)
        if not count:
            return WORK_DONE
        outputs[0][:count] = self._samples.read(self._position, count).ravel()
        self._position += count
        return count
