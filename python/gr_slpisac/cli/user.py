"""`slpisac user`: receive one user's packets, and report its channel."""

import argparse
import sys

from gr_slpisac import checks
from gr_slpisac.blocks import running
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.cli import output, radio_options
from gr_slpisac.flowgraphs.udp import add_udp_output
from gr_slpisac.flowgraphs.user import CheckedUser
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.radio import EmulatedUserSource, bring_up_user
from gr_slpisac.radio.usrp import open_user_usrp


def add_arguments(parser: argparse.ArgumentParser) -> None:
    radio_options.add_radio_arguments(parser)
    parser.add_argument("--user", type=int, default=0, metavar="K", help="which user this is, from 0")
    parser.add_argument("--feedback", metavar="ENDPOINT", help="the base station, such as tcp://10.0.0.5:52460")
    parser.add_argument(
        "--frames", type=int, default=0, metavar="N", help="stop after finding N frames (default: at Ctrl-C)"
    )
    parser.add_argument("--udp-port", type=int, metavar="PORT", help="pass packets on as datagrams to this local port")
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, "radio__user_device", link__endpoint=arguments.feedback)
    config, radio, frames = scenario.frame, scenario.radio, checks.whole("--frames", arguments.frames)
    checks.whole("--user", arguments.user, 0, config.num_users - 1)
    check_link_frame(config)
    radio_options.check_stated(arguments, scenario, radio.user_device)
    with output.logs_on_stderr():
        source = (
            EmulatedUserSource(radio, arguments.user)
            if arguments.radio == "emulated"
            else open_user_usrp(config, radio)
        )
        bring_up_user(source, config, radio)
        flowgraph = gr.top_block("user")
        user = CheckedUser(flowgraph, source, config, arguments.user, scenario.link)
        if arguments.udp_port is not None:
            add_udp_output(flowgraph, user.receiver, arguments.udp_port)
        with running(flowgraph) as ended:
            radio_options.wait_until_stopped(
                ended,
                lambda: 0 < frames <= user.receiver.frames,
                lambda: print(output.user_line(user.summary()), file=sys.stderr),
            )
    # Only test packets can be checked.
    result = (
        user.summary() if scenario.link.test_packet_bytes and arguments.udp_port is None else user.receiver.summary()
    )
    if arguments.json:
        output.print_json(result)
    else:
        print(output.user_line(result))
    return 0
