"""`slpisac user`: receive one user's packets, and report its channel."""

import argparse
import contextlib
import math
import sys
import warnings
from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks import running
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.blocks.receive.recording_source import RecordingSource
from gr_slpisac.cli import output, radio_options, traffic
from gr_slpisac.errors import InputError
from gr_slpisac.files.array_files import check_array_path
from gr_slpisac.files.iq import IQ_LAYOUTS
from gr_slpisac.flowgraphs.tun import connect_user_tun, open_tun
from gr_slpisac.flowgraphs.udp import add_udp_output
from gr_slpisac.flowgraphs.user import CheckedUser
from gr_slpisac.link.versions import check_link_frame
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
    traffic.add_arguments(parser, "pass packets on as datagrams to this local port")
    parser.add_argument(
        "--input",
        metavar="RECORDING",
        help="in place of a radio, read SigMF, an .npz, .npy or .mat FILE[:NAME], or raw samples; no feedback",
    )
    parser.add_argument("--iq", choices=IQ_LAYOUTS, help="where I and Q are in an array that is not complex")
    parser.add_argument(
        "--record-channel", default="", metavar="FILE", help="save the channel estimates as .npz or .mat"
    )
    output.add_json_flag(parser)


def _source(arguments: argparse.Namespace, scenario: Scenario) -> Any:
    config = scenario.frame
    radio = scenario.radio
    if arguments.input:
        return RecordingSource(arguments.input, config.sample_rate_hz, iq=arguments.iq)
    radio.check_users_have_radios()
    radio_options.check_stated(arguments, scenario, radio.user_device)
    source: Any
    if arguments.radio == "emulated":
        source = EmulatedUserSource(radio, arguments.user, scenario=scenario)
    else:
        source = open_user_usrp(config, radio)
    bring_up_user(source, config, radio)
    return source


class _Progress:
    """A user's state on standard error. While nothing decodes, each new likely cause is said once."""

    def __init__(self, user: CheckedUser) -> None:
        self._user = user
        self._last_cause = ""

    def show(self) -> None:
        summary = self._user.summary()
        lines = [output.user_line(summary)]
        if summary["likely_cause"] != self._last_cause:
            self._last_cause = summary["likely_cause"]
            lines += self._user.receiver.why_nothing_decodes()
        # A run that was meant to outlive its terminal goes on, with nowhere to print.
        with contextlib.suppress(OSError):
            print(*lines, sep="\n", file=sys.stderr)


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, "radio__user_device", link__endpoint=arguments.feedback)
    config = scenario.frame
    frames = checks.whole("--frames", arguments.frames)
    checks.whole("--user", arguments.user, 0, config.num_users - 1)
    check_link_frame(config)
    if arguments.record_channel:
        check_array_path(arguments.record_channel)
    # Such an emulated radio plays samples that were worked out ahead, so nobody listens to reports.
    is_prepared = arguments.radio == "emulated" and scenario.radio.is_stand_in(arguments.user)
    sends_feedback = not (arguments.input or is_prepared)
    if arguments.tun is not None and not sends_feedback:
        remedy = "" if arguments.input else "; leave out --real-time here, and give it only to the base station"
        raise InputError(f"--tun needs a base station to answer, and --input and --real-time have none{remedy}")
    with output.logs_on_stderr():
        tun = None if arguments.tun is None else open_tun(arguments.tun, config)
        source = _source(arguments, scenario)
        flowgraph = gr.top_block("user")
        user = CheckedUser(
            flowgraph,
            source,
            config,
            arguments.user,
            scenario.link,
            record=arguments.record_channel,
            sends_feedback=sends_feedback,
        )
        if arguments.udp_port is not None:
            add_udp_output(flowgraph, user.receiver, arguments.udp_port)
        if tun is not None:
            connect_user_tun(flowgraph, user.receiver, tun)
        with running(flowgraph) as ended:
            radio_options.wait_until_stopped(
                ended,
                lambda: 0 < frames <= user.receiver.frames,
                _Progress(user).show,
                arguments.seconds,
            )
    # Only test packets can be checked.
    result = _result(
        user, are_packets_checked=bool(scenario.link.test_packet_bytes) and not traffic.is_carried(arguments)
    )
    if arguments.record_channel and not result["frames"]:
        warnings.warn(f"no frame was found, so {arguments.record_channel} is not written", stacklevel=1)
    if arguments.json:
        output.print_json(result)
    else:
        print(_result_line(result, shows_cost=is_prepared), *user.receiver.why_nothing_decodes(), sep="\n")
    return 0


def _result(user: CheckedUser, are_packets_checked: bool) -> dict[str, Any]:
    receiver = user.receiver
    summary = user.summary() if are_packets_checked else receiver.summary()
    return {
        **summary,
        "link_troubles": receiver.complaints,
        "cpu_s_per_frame": receiver.cpu_s / receiver.frames if receiver.frames else math.nan,
    }


def _result_line(result: dict[str, Any], shows_cost: bool) -> str:
    line = output.user_line(result)
    if shows_cost and result["frames"]:
        line += f"; {1e3 * result['cpu_s_per_frame']:.2f} ms of processor time for a frame"
    return line
