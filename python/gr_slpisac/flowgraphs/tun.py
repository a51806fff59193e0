"""The link as an IP interface, with GNU Radio's TUNTAP PDU block. The way back is over the feedback network."""

import re
from typing import Any

from gr_slpisac.blocks.receive.user_receiver import UserReceiver
from gr_slpisac.blocks.transmit.link_transmitter import LinkTransmitter
from gr_slpisac.errors import InputError
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.waveform import FrameConfig

# Ethernet's, so that nothing that is routed on to the link needs fragments.
_MTU_BYTES = 1500
# GNU Radio would cut a name that is longer than Linux allows, and say nothing.
_INTERFACE_NAME = re.compile(r"\w[\w.-]{0,14}", re.ASCII)


def open_tun(name: str, config: FrameConfig) -> Any:
    """The block of a TUN interface, which is made unless it exists. It has no address yet, and is down.

    Args:
        name: The interface's.
        config: The frame configuration of the link that it is for.
    """
    from gnuradio import network

    if not _INTERFACE_NAME.fullmatch(name):
        raise InputError(f"a TUN interface's name has 1 to 15 letters, digits, '_', '.' or '-', unlike {name!r}")
    if not protocol_of(config).has_uplink:
        raise InputError("a TUN interface needs link_version 2 in the frame, which has a way back")
    try:
        return network.tuntap_pdu(name, _MTU_BYTES, True)
    except RuntimeError as error:
        raise InputError(
            f"cannot open the TUN interface {name}: the name is in use, or this needs root; "
            f"`sudo ip tuntap add dev {name} mode tun user $USER` makes one that needs none"
        ) from error


def connect_station_tun(flowgraph: Any, transmitter: LinkTransmitter, tun: Any) -> None:
    """What is routed to the interface goes to the users, and what they send back comes out of it."""
    flowgraph.msg_connect(tun, "pdus", transmitter, "ip")
    flowgraph.msg_connect(transmitter, "uplink", tun, "pdus")


def connect_user_tun(flowgraph: Any, receiver: UserReceiver, tun: Any) -> None:
    """The user's packets come out of the interface, and what is routed to it goes back to the base station."""
    flowgraph.msg_connect(receiver, "data", tun, "pdus")
    flowgraph.msg_connect(tun, "pdus", receiver, "uplink")
