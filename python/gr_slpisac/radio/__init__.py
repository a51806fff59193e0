"""USRPs: bring-up, timed bursts, alignment, calibration, and an emulated radio to rehearse on."""

from gr_slpisac import aliases
from gr_slpisac.radio.aligner import EchoAligner
from gr_slpisac.radio.configuring import bring_up, bring_up_user
from gr_slpisac.radio.emulator.blocks import EmulatedRadio
from gr_slpisac.radio.emulator.user_source import EmulatedUserSource
from gr_slpisac.radio.monitor import RadioMonitor
from gr_slpisac.radio.scheduler import BurstScheduler
from gr_slpisac.radio.timing import BurstPlan

__all__ = [
    "BurstPlan",
    "BurstScheduler",
    "EchoAligner",
    "EmulatedRadio",
    "EmulatedUserSource",
    "RadioMonitor",
    "bring_up",
    "bring_up_user",
]

aliases.reach_old_names(__name__)
