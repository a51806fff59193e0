"""The part of a flowgraph that sends timed bursts and aligns their echoes."""

from typing import Any

from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.radio.aligner import EchoAligner
from gr_slpisac.radio.configuring import enlarge_buffers
from gr_slpisac.radio.monitor import RadioMonitor
from gr_slpisac.radio.scheduler import BurstScheduler
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig


class BurstLoop(gr.top_block):
    """Frames go out through `scheduler`, and come back with their echoes through `aligner`. `monitor` counts.

    `user_ports` are the source's outputs for `user_channels`. Connect each, or call `ignore_users`.

    Args:
        name: The flowgraph's.
        config: The frame configuration.
        radio: The schedule of bursts.
        frames: A block with an output for each antenna.
        usrp: The sink and the source, brought up.
        **aligning: For the Echo Aligner, whose outputs `aligned` lists.
    """

    def __init__(
        self, name: str, config: FrameConfig, radio: RadioSettings, frames: Any, usrp: tuple[Any, Any], **aligning: Any
    ) -> None:
        gr.top_block.__init__(self, name)
        sink, source = usrp
        self.scheduler = BurstScheduler(config, radio, sink)
        self.aligner = EchoAligner(config, radio, **aligning)
        self.monitor = RadioMonitor([self.scheduler, self.aligner])
        self.aligned = ports(self.aligner, config.num_antennas + config.num_rx_antennas)
        received = ports(source, len(radio.receive_channels(config)))
        echoes = received[: config.num_rx_antennas]
        self.user_ports = received[config.num_rx_antennas :]
        enlarge_buffers(source, len(received))
        bursts = ports(self.scheduler, config.num_antennas)
        feed(self, ports(frames, config.num_antennas), self.scheduler)
        feed(self, bursts, sink)
        feed(self, echoes + bursts, self.aligner)
        # Before GNU Radio 3.10.5.1 the source has no such port.
        self._reporting = [block for block in usrp if "async_msgs" in pmt.write_string(block.message_ports_out())]
        for block in self._reporting:
            self.msg_connect(block, "async_msgs", self.monitor, "async_msgs")

    def ignore_users(self) -> None:
        """Throw away what the users' channels hear."""
        for port in self.user_ports:
            self.connect(port, stock.null_sink(gr.sizeof_gr_complex))

    def release_radio(self) -> None:
        """Free the sink and the source for another flowgraph, once this one has ended."""
        self.disconnect_all()
        # GNU Radio keeps a subscription past its flowgraph, and fails once the subscriber is gone.
        port = pmt.intern("async_msgs")
        for block in self._reporting:
            block.to_basic_block().message_port_unsub(port, pmt.cons(pmt.intern(self.monitor.alias()), port))
