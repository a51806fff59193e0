"""The options by which `base-station` and `user` carry an application's packets."""

import argparse
import dataclasses
import sys
import warnings
from typing import Any

from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.tun import connect_station_tun
from gr_slpisac.flowgraphs.udp import add_udp_input, add_udp_output
from gr_slpisac.flowgraphs.user import CheckedUser
from gr_slpisac.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser, udp_help: str) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--udp-port", type=int, metavar="PORT", help=udp_help)
    choice.add_argument("--tun", metavar="NAME", help="be this IP interface; the way back is over the feedback network")


def is_carried(arguments: argparse.Namespace) -> bool:
    return arguments.udp_port is not None or arguments.tun is not None


def check_station(arguments: argparse.Namespace, scenario: Scenario, has_external_users: bool) -> None:
    """Refuse what cannot reach an application."""
    if arguments.replay and is_carried(arguments):
        raise InputError("frames that were designed beforehand cannot carry datagrams or IP packets")
    if arguments.udp_port is not None and arguments.radio == "emulated":
        _warn_of_stand_ins(scenario)
    if arguments.tun is None:
        return
    if scenario.radio.user_channels:
        raise InputError(
            "--tun needs users with radios of their own, not on this radio's user_channels; try --udp-port"
        )
    if arguments.radio == "emulated" and not has_external_users:
        raise InputError("--tun needs users in processes of their own: add --external-users, or try --udp-port")


def _warn_of_stand_ins(scenario: Scenario) -> None:
    stand_ins = scenario.radio.stand_in_users(scenario.frame)
    if not stand_ins:
        return
    if stand_ins.start:
        who = f"the users from {stand_ins.start} on"
        remedy = "raise radio.emulated_real_users"
    else:
        who = "the users"
        remedy = "leave out --real-time" if scenario.radio.user_channels else "add --external-users"
    warnings.warn(
        f"in real time {who} are prepared ones, so datagrams are sent but reach nobody; {remedy}", stacklevel=1
    )


def without_test_packets(scenario: Scenario) -> Scenario:
    """An application's packets would wait behind them, and a released user would pass them on."""
    return dataclasses.replace(scenario, link=dataclasses.replace(scenario.link, test_packet_bytes=0))


def connect_station(
    arguments: argparse.Namespace, station: BaseStation, tun: Any, users_flowgraph: Any, users: list[CheckedUser]
) -> None:
    """`users` are those in this process. Their datagrams leave at the ports after the base station's own."""
    if station.transmitter is None:
        return
    if tun is not None:
        connect_station_tun(station, station.transmitter, tun)
    if arguments.udp_port is None:
        return
    add_udp_input(station, station.transmitter, arguments.udp_port)
    for index, user in enumerate(users):
        port_in = arguments.udp_port + index
        port_out = port_in + len(station.transmitter.packet_ports)
        add_udp_output(users_flowgraph, user.receiver, port_out)
        print(
            f"User {index} is in this process: datagrams to port {port_in} come out at port {port_out}", file=sys.stderr
        )
