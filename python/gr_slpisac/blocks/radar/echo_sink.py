"""The base of blocks that take frames with their echoes."""

from collections.abc import Iterator

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.messages import FRAME_TIME
from gr_slpisac.blocks.radar.frame_clock import FrameClock
from gr_slpisac.waveform import FrameConfig

_MAX_BATCH = 8


class EchoSink(FrameBlock):
    """Inputs: each transmit antenna's stream, then each receive antenna's."""

    def __init__(self, name: str, config: FrameConfig, period_samples: int) -> None:
        inputs = [Port(config.frame_length)] * (config.num_antennas + config.num_rx_antennas)
        super().__init__(name, inputs, [], max_batch=_MAX_BATCH)
        self.config, self.period_samples = config, period_samples or config.frame_length
        self._clock = FrameClock(self.period_samples)

    @property
    def can_wait(self) -> bool:
        """An interval is long."""
        return True

    def on_reset(self) -> None:
        self._clock = FrameClock(self.period_samples)

    def frame_times(self, count: int) -> list[int]:
        """When each frame of this `process` call was sent, in samples: as tagged, or one period after another."""
        return list(self._clock.times(self.frame_tags(0, FRAME_TIME), count))

    def timed_frames(self, inputs: list[Array], count: int) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and its time. A stop leaves the rest in the stream."""
        streams, antennas = np.stack(inputs, axis=1), self.config.num_antennas
        for frame, time in enumerate(self._clock.times(self.frame_tags(0, FRAME_TIME), count)):
            yield streams[frame, :antennas], streams[frame, antennas:], time
            if self.stopping.is_set():
                self.cut_batch(frame + 1)
                return
