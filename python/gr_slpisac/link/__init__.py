"""A data link between radios that share no clock: sync, sounding, channel feedback and packets."""

from gr_slpisac import aliases
from gr_slpisac.link.csi.feedback import FeedbackClient, FeedbackServer
from gr_slpisac.link.csi.keys import make_keys
from gr_slpisac.link.csi.messages import decode_report, encode_report
from gr_slpisac.link.csi.prediction import ChannelPredictor
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.packets import Packet
from gr_slpisac.link.mac.resequencing import Resequencer
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.link.phy.receiver import Receiver
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.station import Station
from gr_slpisac.link.terminal import Terminal
from gr_slpisac.link.users import UserTable
from gr_slpisac.link.v1.packets import Deframer, Framer
from gr_slpisac.link.v1.target import AutomaticTarget

__all__ = [
    "AutomaticTarget",
    "ChannelReport",
    "Deframer",
    "FeedbackClient",
    "FeedbackServer",
    "Framer",
    "LinkSettings",
    "Modem",
    "Packet",
    "ReceivedFrame",
    "Receiver",
    "Resequencer",
    "Scheme",
    "Station",
    "Terminal",
    "ChannelPredictor",
    "UserTable",
    "decode_report",
    "encode_report",
    "make_keys",
]

aliases.reach_old_names(__name__)
