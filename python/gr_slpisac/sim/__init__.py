"""Simulated surroundings: fading channels, radar scenes and the flaws of real radios."""

from gr_slpisac.sim.downlink import Downlink
from gr_slpisac.sim.fading import ChannelProcess, Fading, MultipathFilter
from gr_slpisac.sim.hardware import Hardware
from gr_slpisac.sim.impairments import Impairments, TransmitChains
from gr_slpisac.sim.scene import EchoSimulator, Scene, Target

__all__ = [
    "ChannelProcess",
    "Downlink",
    "EchoSimulator",
    "Fading",
    "Hardware",
    "Impairments",
    "MultipathFilter",
    "Scene",
    "Target",
    "TransmitChains",
]
