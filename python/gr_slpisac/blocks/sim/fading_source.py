"""The Fading Source block."""

import math

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.sim import ChannelProcess, Fading
from gr_slpisac.waveform import FrameConfig


class FadingSource(FrameBlock):
    """The users' channel, without end.

    - Stream output: the frequency response, a (carriers, users, antennas) vector for each frame.

    Args:
        config: The frame configuration. None is the paper's.
        fading: The channel model, or a measured channel to replay. None is the paper's Rayleigh taps.
        seed: Seeds the channel's draws.
    """

    def __init__(self, config: FrameConfig | None = None, fading: Fading | None = None, seed: int = 0) -> None:
        config = frame_config(config)
        super().__init__("Fading Source", [], [Port(1, math.prod(config.channel_shape))])
        self.channel = ChannelProcess(config, fading or Fading(), seed)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        return [self.channel.responses(self.frames_done, count)]
