"""UDP datagrams into and out of the link, on this machine only, with GNU Radio's Socket PDU block."""

from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks.receive.user_receiver import UserReceiver
from gr_slpisac.blocks.transmit.link_transmitter import LinkTransmitter
from gr_slpisac.errors import InputError

_HOST, _MTU = "127.0.0.1", 65507


def _socket_pdu(kind: str, port: int) -> Any:
    from gnuradio import network

    try:
        return network.socket_pdu(kind, _HOST, str(checks.whole("the UDP port", port, 1, 65535)), _MTU, False)
    except RuntimeError as error:
        raise InputError(f"cannot use UDP port {port}: {error}") from error


def add_udp_input(flowgraph: Any, transmitter: LinkTransmitter, first_port: int) -> None:
    """Datagrams to `first_port + k` become user k's packets."""
    for user, port in enumerate(transmitter.packet_ports):
        flowgraph.msg_connect(_socket_pdu("UDP_SERVER", first_port + user), "pdus", transmitter, port)


def add_udp_output(flowgraph: Any, receiver: UserReceiver, port: int) -> None:
    """The user's packets, but for test packets, leave as datagrams to this port."""
    flowgraph.msg_connect(receiver, "data", _socket_pdu("UDP_CLIENT", port), "pdus")
