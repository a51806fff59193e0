"""GNU Radio blocks: thin wrappers over the mathematics."""

from gr_slpisac.blocks.base import Block
from gr_slpisac.blocks.channels import ImpairedChannel, MultiUserChannel, RadarScene
from gr_slpisac.blocks.display import RadarDisplay
from gr_slpisac.blocks.estimation import MicroDopplerSpectrogram, TargetEstimator
from gr_slpisac.blocks.frame_block import FrameBlock, Port
from gr_slpisac.blocks.link_transmitter import LinkTransmitter
from gr_slpisac.blocks.precoder import SlpPrecoder
from gr_slpisac.blocks.range_doppler import PeakDetector, RangeDoppler
from gr_slpisac.blocks.recording import FrameRecorder, FrameReplay
from gr_slpisac.blocks.slicer import PskSlicer
from gr_slpisac.blocks.sources import FadingSource, FrameRepeater, SymbolSource
from gr_slpisac.blocks.supervision import run_flowgraph, running
from gr_slpisac.blocks.tracking import DetectionWriter, TargetTracker
from gr_slpisac.blocks.user_receiver import PacketChecker, UserReceiver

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
