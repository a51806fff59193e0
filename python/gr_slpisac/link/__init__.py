"""A data link between radios that share no clock: sync, sounding, channel feedback and packets."""

from gr_slpisac.link.csi import ChannelReport, decode_report, encode_report
from gr_slpisac.link.feedback import FeedbackClient, FeedbackServer, make_keys
from gr_slpisac.link.modem import Modem
from gr_slpisac.link.packets import Deframer, Framer, Packet
from gr_slpisac.link.prediction import ChannelPredictor
from gr_slpisac.link.receiver import ReceivedFrame, Receiver
from gr_slpisac.link.schemes import Scheme
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.station import Station
from gr_slpisac.link.terminal import Terminal
from gr_slpisac.link.users import AutomaticTarget, UserTable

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
    "Scheme",
    "Station",
    "Terminal",
    "ChannelPredictor",
    "UserTable",
    "decode_report",
    "encode_report",
    "make_keys",
]
