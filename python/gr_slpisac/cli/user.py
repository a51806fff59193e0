"""`slpisac user`: receive one user's packets, and report its channel."""

import argparse
import math
import sys
import warnings
from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks import running
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.blocks.receive.recording_source import RecordingSource
from gr_slpisac.cli import output, radio_options
from gr_slpisac.files.array_files import check_array_path
from gr_slpisac.flowgraphs.udp import add_udp_output
from gr_slpisac.flowgraphs.user import CheckedUser
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.radio import EmulatedUserSource, bring_up_user
from gr_slpisac.radio.usrp import open_user_usrp
from gr_slpisac.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    radio_options.add_radio_arguments(parser)
    parser.add_argument("--user", type=int, default=0, metavar="K", help="which user this is, from 0")
    parser.add_argument("--feedback", metavar="ENDPOINT", help="the base station, such as tcp://10.0.0.5:52460")
    parser.add_argument(
        "--frames", type=int, default=0, metavar="N", help="stop after finding N frames (default: at Ctrl-C)"
    )
    radio_options.add_run_arguments(parser)
    parser.add_argument("--udp-port", type=int, metavar="PORT", help="pass packets on as datagrams to this local port")
    parser.add_argument(
        "--input", metavar="RECORDING", help="read SigMF or raw samples in place of a radio; no feedback"
    )
    parser.add_argument(
        "--record-channel", default="", metavar="FILE", help="save the channel estimates as .npz or .mat"
    )
    output.add_json_flag(parser)


def _source(arguments: argparse.Namespace, scenario: Scenario) -> Any:
    config, radio = scenario.frame, scenario.radio
    if arguments.input:
        return RecordingSource(arguments.input, config.sample_rate_hz)
    radio_options.check_stated(arguments, scenario, radio.user_device)
    source = (
        EmulatedUserSource(radio, arguments.user, scenario=scenario)
        if arguments.radio == "emulated"
        else open_user_usrp(config, radio)
    )
    bring_up_user(source, config, radio)
    return source


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, "radio__user_device", link__endpoint=arguments.feedback)
    config, frames = scenario.frame, checks.whole("--frames", arguments.frames)
    checks.whole("--user", arguments.user, 0, config.num_users - 1)
    check_link_frame(config)
    if arguments.record_channel:
        check_array_path(arguments.record_channel)
    is_prepared = arguments.radio == "emulated" and scenario.radio.emulated_real_time
    with output.logs_on_stderr():
        source = _source(arguments, scenario)
        flowgraph = gr.top_block("user")
        user = CheckedUser(
            flowgraph,
            source,
            config,
            arguments.user,
            scenario.link,
            record=arguments.record_channel,
            sends_feedback=not (arguments.input or is_prepared),
        )
        if arguments.udp_port is not None:
            add_udp_output(flowgraph, user.receiver, arguments.udp_port)
        with running(flowgraph) as ended:
            radio_options.wait_until_stopped(
                ended,
                lambda: 0 < frames <= user.receiver.frames,
                lambda: print(output.user_line(user.summary()), file=sys.stderr),
                arguments.seconds,
            )
    # Only test packets can be checked.
    result = (
        user.summary() if scenario.link.test_packet_bytes and arguments.udp_port is None else user.receiver.summary()
    )
    result["link_troubles"] = user.receiver.complaints
    result["cpu_s_per_frame"] = user.receiver.cpu_s / user.receiver.frames if user.receiver.frames else math.nan
    if arguments.record_channel and not user.receiver.frames:
        warnings.warn(f"no frame was found, so {arguments.record_channel} is not written", stacklevel=1)
    if arguments.json:
        output.print_json(result)
    else:
        cost = f"; {1e3 * result['cpu_s_per_frame']:.2f} ms of processor time for a frame"
        print(output.user_line(result) + cost * (is_prepared and result["frames"] > 0))
    return 0
