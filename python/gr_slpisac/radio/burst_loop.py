"""The part of a flowgraph that sends timed bursts and aligns their echoes."""

from typing import Any

from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.radio.aligner import EchoAligner
from gr_slpisac.radio.scheduler import BurstScheduler
from gr_slpisac.radio.usrp import enlarge_buffers
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig


class BurstLoop(gr.top_block):
    """Frames go out through `scheduler`, and come back with their echoes through `aligner`."""

    def __init__(
        self, name: str, config: FrameConfig, radio: RadioSettings, frames: Any, usrp: tuple[Any, Any], **aligning: Any
    ) -> None:
        gr.top_block.__init__(self, name)
        sink, source = usrp
        self.scheduler, self.aligner = (BurstScheduler(config, radio, sink), EchoAligner(config, radio, **aligning))
        enlarge_buffers(source, config.num_rx_antennas)
        bursts = ports(self.scheduler, config.num_antennas)
        self.aligned = ports(self.aligner, config.num_antennas + config.num_rx_antennas)
        feed(self, ports(frames, config.num_antennas), self.scheduler)
        feed(self, bursts, sink)
        feed(self, ports(source, config.num_rx_antennas) + bursts, self.aligner)
