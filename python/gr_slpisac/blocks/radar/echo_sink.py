"""The base of blocks that take frames with their echoes."""

from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.messages import FRAME_TIME
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.waveform import FrameConfig

# The work on a frame is long, and the block should notice soon that it is being stopped.
_MAX_BATCH = 8


class EchoSink(FrameBlock):
    """Inputs: each transmit antenna's stream, then each receive antenna's."""

    def __init__(self, name: str, config: FrameConfig, period_samples: int) -> None:
        inputs = [Port(config.frame_length)] * (config.num_antennas + config.num_rx_antennas)
        super().__init__(name, inputs, [], max_batch=_MAX_BATCH)
        self.config, self.period_samples = config, period_samples or config.frame_length
        self._next_time = 0

    def frame_times(self, count: int) -> list[int]:
        """When each frame of this `process` call was sent, in samples: as tagged, or one period after another."""
        tags, times = self.frame_tags(0, FRAME_TIME), []
        for frame in range(count):
            times.append(pmt.to_uint64(tags[frame]) if frame in tags else self._next_time)
            self._next_time = times[-1] + self.period_samples
        return times

    def timed_frames(self, inputs: list[Array], count: int) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and its time."""
        streams, antennas = np.stack(inputs, axis=1), self.config.num_antennas
        return zip(streams[:, :antennas], streams[:, antennas:], self.frame_times(count), strict=True)
