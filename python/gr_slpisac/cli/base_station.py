"""`slpisac base-station`: transmit to users and sense, with USRPs or the emulated radio."""

import argparse
import contextlib
import math
import sys
from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks import running
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import calibration_for
from gr_slpisac.cli import output, radio_options, traffic
from gr_slpisac.cli.main import EXIT_NOT_MET
from gr_slpisac.errors import InputError
from gr_slpisac.flowgraphs import rehearsal
from gr_slpisac.flowgraphs.base_station import BaseStation
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.flowgraphs.tun import open_tun
from gr_slpisac.radio import BurstPlan, EmulatedRadio
from gr_slpisac.radio.correction import USABLE_STATES
from gr_slpisac.radio.probing import calibrate, restore
from gr_slpisac.scenario import Scenario

_EVENTS = (
    "skipped_slots",
    "late",
    "underflows",
    "overflows",
    "frames_discarded",
    "clipped_tx_bursts",
    "clipped_rx_bursts",
)
_FAULTS = ("overflow", "late", "underflow", "interference", "slip", "drift")
_DELIVERIES = ("delivery", "goodput_bps", "blocks_decoded", "packets_acknowledged", "bytes_acknowledged")
# An injected drift takes a quarter of the run, or this long in a run without end.
_DRIFTING_BURSTS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    radio_options.add_radio_arguments(parser)
    parser.add_argument("--frames", type=int, default=0, metavar="N", help="stop after N frames (default: at Ctrl-C)")
    radio_options.add_run_arguments(parser)
    radio_options.add_calibration_arguments(parser)
    parser.add_argument(
        "--replay", default="", metavar="FRAMES", help="repeat the frames in this file, and serve no users"
    )
    parser.add_argument("--track", action="store_true", help="track targets, and look at the strongest")
    parser.add_argument("--record", default="", metavar="NAME", help="record frames and echoes as SigMF")
    parser.add_argument("--detections", default="", metavar="FILE", help="write detections to this .csv or .jsonl file")
    traffic.add_arguments(
        parser, "send datagrams from local port PORT + k to user k; K users in this process pass them to PORT + K + k"
    )
    group = parser.add_argument_group("with the emulated radio")
    group.add_argument("--external-users", action="store_true", help="leave the users to `slpisac user` processes")
    group.add_argument("--inject-overflow", type=int, metavar="BURST", help="lose samples in this burst's echo")
    group.add_argument("--inject-late", type=int, metavar="BURST", help="make this burst late")
    group.add_argument("--inject-underflow", type=int, metavar="BURST", help="cut this burst off in the middle")
    group.add_argument("--inject-interference", type=int, metavar="BURST", help="hit this burst's echo, as Wi-Fi does")
    group.add_argument("--inject-slip", type=int, metavar="BURST", help="from this burst on, echoes come a sample late")
    group.add_argument(
        "--inject-drift", type=float, metavar="DEG", help="turn each chain this far, in the first quarter of the run"
    )
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, radio__calibration=arguments.calibration)
    is_emulated = arguments.radio == "emulated"
    is_real_time = is_emulated and scenario.radio.emulated_real_time
    _check_arguments(arguments, scenario, is_real_time)
    has_external_users = arguments.external_users
    if is_real_time:
        scenario = _with_real_users(scenario, arguments.external_users)
        has_external_users = bool(scenario.radio.emulated_real_users)
    traffic.check_station(arguments, scenario, has_external_users)
    has_spare_channels = bool(scenario.radio.user_channels)
    is_private = has_spare_channels or (is_emulated and not has_external_users)
    plays_users = is_private and not (has_spare_channels or arguments.replay or is_real_time)
    with contextlib.ExitStack() as stack:
        stack.enter_context(output.logs_on_stderr())
        if is_private:
            scenario = stack.enter_context(private_link(scenario))
        if traffic.is_carried(arguments):
            scenario = traffic.without_test_packets(scenario)
        result = _operate(arguments, scenario, own_users=plays_users)
    if not arguments.replay:
        result |= output.solver_fields(scenario.solver)
    if arguments.json:
        output.print_json(result)
    else:
        output.print_rows(_rows(result, scenario, is_real_time))
    return 0 if result["calibrated"] or result["calibration_state"] == "none" else EXIT_NOT_MET


def _with_real_users(scenario: Scenario, are_external: bool) -> Scenario:
    """In real time `--external-users` makes all users real, unless the setting leaves some to stand-ins."""
    if are_external and not scenario.radio.emulated_real_users:
        return scenario.changed({"radio.emulated_real_users": scenario.frame.num_users})
    return scenario


def _check_arguments(arguments: argparse.Namespace, scenario: Scenario, is_real_time: bool) -> None:
    """Before any radio is opened."""
    checks.whole("--frames", arguments.frames)
    checks.real("--inject-drift", arguments.inject_drift or 0)
    BurstPlan.of(scenario.frame, scenario.radio)
    injects = any(getattr(arguments, f"inject_{fault}") is not None for fault in _FAULTS)
    if injects and arguments.radio != "emulated":
        raise InputError("faults can be injected only with --radio emulated")
    scenario.radio.receive_channels(scenario.frame)
    if arguments.external_users and scenario.radio.user_channels:
        raise InputError("the users are on this radio's own user_channels, so there are no --external-users")
    if is_real_time and scenario.radio.emulated_real_users and scenario.radio.user_channels:
        raise InputError("the users are on this radio's own user_channels, so there are no emulated_real_users")
    if is_real_time and arguments.inject_drift:
        raise InputError("in real time the echoes are prepared ones, which do not drift: no --inject-drift")


def _rows(result: dict[str, Any], scenario: Scenario, is_real_time: bool) -> dict[str, Any]:
    is_replay = "statuses" not in result
    rows: dict[str, Any] = {"Frames": result["frames"]}
    if not is_replay:
        rows |= output.design_rows(result, scenario.solver.objective)
        rows |= output.peak_rows(result, scenario.solver, scenario.frame)
    if "radiated_isl_db" in result:
        rows["ISL as radiated"] = f"{result['radiated_isl_db']:.1f} dB"
    rows["Radio"] = _events_line(result)
    rows["Calibration"] = _calibration_line(result)
    if is_real_time:
        skipped = f"{result['skipped_share']:.2%} of slots skipped"
        rows["Real time"] = f"{skipped}, {result['frames_aligned']} frames integrated{_stand_ins_note(scenario)}"
    rows |= output.packet_rows(result) | output.burst_rows(result)
    return {**rows, **output.detection_rows(result["detections"])}


def _stand_ins_note(scenario: Scenario) -> str:
    stand_ins = scenario.radio.stand_in_users(scenario.frame)
    if not stand_ins:
        return ""
    if stand_ins.start:
        return f"; from user {stand_ins.start} on the reports are prepared, and nothing was decoded"
    return "; the users' reports are prepared, so nothing was decoded"


def _calibration_line(result: dict[str, Any]) -> str:
    if result["calibration_state"] != "trusted":
        return result["calibration"]
    line = "trusted: phases within {phase_error_deg:.2f} deg, after {phase_drift_deg:.1f} deg of drift".format(**result)
    return line + (f" and a slip of {result['slip_samples']:.2f} samples" if result["slip_samples"] else "")


def _without_deliveries(links: list[dict[str, Any]], stand_ins: range) -> list[dict[str, Any]]:
    """Prepared reports acknowledge every block, which says nothing of a link."""
    return [link | dict.fromkeys(_DELIVERIES, math.nan) if link["user"] in stand_ins else link for link in links]


def _status_line(station: BaseStation, stand_ins: range) -> str:
    counts = station.monitor.summary()
    links = _without_deliveries(station.transmitter.links if station.transmitter else [], stand_ins)
    lines = [f"{_events_line(counts)}; Calibration: {counts['calibration']}"]
    lines += [
        f"  {name.lower()}: {text}" for name, text in output.burst_rows(station.estimator.bursts.fields()).items()
    ]
    return "\n".join(lines + [f"  user {link['user']}: {output.link_line(link)}" for link in links])


def _events_line(counts: dict[str, Any]) -> str:
    return ", ".join(f"{counts[name]} {name.replace('_', ' ')}" for name in ("bursts", *_EVENTS))


def _saved_calibration(arguments: argparse.Namespace, scenario: Scenario) -> Calibration | None:
    calibration = None if arguments.no_calibration else calibration_for(scenario.frame, scenario.radio.calibration)
    if calibration:
        calibration.check_channels(*scenario.radio.channel_map(scenario.frame))
    return calibration


def _inject_faults(arguments: argparse.Namespace, emulated: EmulatedRadio, plan: BurstPlan) -> None:
    if arguments.inject_late is not None:
        emulated.sink.late_bursts.add(arguments.inject_late)
    if arguments.inject_underflow is not None:
        emulated.sink.underflow_bursts.add(arguments.inject_underflow)
    if arguments.inject_overflow is not None:
        rehearsal.inject_overflow(emulated, arguments.inject_overflow)
    if arguments.inject_interference is not None:
        emulated.device.mishaps.interfered_bursts.add(arguments.inject_interference)
    emulated.device.mishaps.slips_from_burst = arguments.inject_slip
    if arguments.inject_drift:
        bursts = math.ceil(arguments.frames / plan.frames / 4) or _DRIFTING_BURSTS
        rehearsal.inject_drift(emulated, arguments.inject_drift, bursts)


def _operate(arguments: argparse.Namespace, scenario: Scenario, own_users: bool) -> dict[str, Any]:
    calibration = _saved_calibration(arguments, scenario)
    # Before the radio, so that nobody calibrates in vain.
    tun = None if arguments.tun is None else open_tun(arguments.tun, scenario.frame)
    usrp, emulated = radio_options.open_radio(arguments, scenario)
    if calibration:
        calibration = restore(scenario, usrp, calibration)
    elif scenario.calibration.at_start and not arguments.no_calibration:
        calibration = calibrate(scenario, usrp, place_reflector=radio_options.reflector_prompt(scenario))
    station = BaseStation(
        scenario,
        usrp,
        calibration,
        arguments.frames,
        arguments.replay,
        arguments.record,
        arguments.track,
        arguments.detections,
    )
    if emulated:
        _inject_faults(arguments, emulated, station.plan)
    if station.transmitter and (own_users or station.users):
        station.transmitter.use_fixed_session()
    if emulated and station.users:
        rehearsal.wait_for_spare_channels(emulated, station.users)

    users = rehearsal.EmulatedUsers(scenario) if own_users else None
    traffic.connect_station(arguments, station, tun, users or station, (users or station).users)
    is_real_time = emulated is not None and scenario.radio.emulated_real_time
    stand_ins = scenario.radio.stand_in_users(scenario.frame) if is_real_time else range(0)
    with contextlib.ExitStack() as stack:
        if users and emulated:
            users.keep_up_with(emulated)
            stack.enter_context(running(users))
        with running(station) as ended:
            radio_options.wait_until_stopped(
                ended,
                station.is_complete,
                lambda: print(_status_line(station, stand_ins), file=sys.stderr),
                arguments.seconds,
            )
        if users and station.is_complete():
            users.drain()
    if station.is_complete():
        station.monitor.wait_for_last_burst()
    result = {**station.summary(), **(users.summary() if users else {})}
    output.warn_of_poor_delivery(result)
    result["calibration_state"] = station.aligner.correction.state
    result["calibrated"] = result["calibration_state"] in USABLE_STATES
    if calibration:
        result["calibration_quality"] = vars(calibration.quality) if calibration.quality else None
        result["loop_delay_samples"] = calibration.loop_delay_samples
    result["skipped_share"] = result["skipped_slots"] / max(result["skipped_slots"] + result["bursts"], 1)
    if is_real_time:
        result["links"] = _without_deliveries(result.get("links", []), stand_ins)
    elif emulated:
        result["radiated_isl_db"] = max(
            rehearsal.radiated_isl_db(emulated, angle_deg) for angle_deg in _last_looks_deg(station, scenario)
        )
    return result


def _last_looks_deg(station: BaseStation, scenario: Scenario) -> tuple[float, ...]:
    """Those of the last burst's first frame."""
    if not station.transmitter:
        return scenario.goal.looks_deg
    return station.transmitter.goal.at_frame(station.transmitter.frames_done - station.plan.frames).looks_deg
