"""GNU Radio blocks: thin wrappers over the mathematics."""

from gr_slpisac import aliases
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.supervision import run_flowgraph, running
from gr_slpisac.blocks.radar.display import RadarDisplay, SpectrogramDisplay, TopViewDisplay
from gr_slpisac.blocks.radar.estimation import MicroDopplerSpectrogram, TargetEstimator
from gr_slpisac.blocks.radar.range_doppler import PeakDetector, RangeDoppler
from gr_slpisac.blocks.radar.recording import FrameRecorder, FrameReplay
from gr_slpisac.blocks.radar.tracking import DetectionWriter, TargetTracker
from gr_slpisac.blocks.receive.channel_sensing import ChannelSensing
from gr_slpisac.blocks.receive.slicer import PskSlicer
from gr_slpisac.blocks.receive.user_receiver import PacketChecker, UserReceiver
from gr_slpisac.blocks.sim.channels import ImpairedChannel, MultiUserChannel, RadarScene
from gr_slpisac.blocks.sim.fading_source import FadingSource
from gr_slpisac.blocks.transmit.link_transmitter import LinkTransmitter
from gr_slpisac.blocks.transmit.precoder import SlpPrecoder
from gr_slpisac.blocks.transmit.sources import FrameRepeater, SymbolSource

__all__ = [
    "Block",
    "DetectionWriter",
    "FadingSource",
    "FrameBlock",
    "FrameRecorder",
    "FrameRepeater",
    "FrameReplay",
    "ImpairedChannel",
    "LinkTransmitter",
    "MicroDopplerSpectrogram",
    "MultiUserChannel",
    "PacketChecker",
    "PeakDetector",
    "Port",
    "PskSlicer",
    "RadarDisplay",
    "SpectrogramDisplay",
    "TopViewDisplay",
    "ChannelSensing",
    "RadarScene",
    "RangeDoppler",
    "SlpPrecoder",
    "SymbolSource",
    "TargetEstimator",
    "TargetTracker",
    "UserReceiver",
    "run_flowgraph",
    "running",
]

aliases.reach_old_names(__name__)
