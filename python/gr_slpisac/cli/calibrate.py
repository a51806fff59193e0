"""`slpisac calibrate`: measure a radio's loop delay and chains, or check a calibration's angles."""

import argparse
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.angle_check import telling_angle_deg
from gr_slpisac.cli import output, radio_options
from gr_slpisac.cli.main import EXIT_NOT_MET
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.radio.probing import calibrate, check_angles
from gr_slpisac.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    radio_options.add_radio_arguments(parser)
    parser.add_argument("-o", "--output", default="calibration.json", metavar="FILE", help="default: calibration.json")
    reference = parser.add_mutually_exclusive_group()
    reference.add_argument("--range-m", type=float, metavar="M", help="the reflector's range")
    reference.add_argument(
        "--cable-length-m", type=float, metavar="M", help="all ports are joined by cables this long, end to end"
    )
    parser.add_argument(
        "--angle-deg", type=float, metavar="DEG", help="the reflector's angle; positive is toward antenna 0's end"
    )
    parser.add_argument(
        "--check", metavar="FILE", help="write nothing: see whether this calibration reads a reflector's angle rightly"
    )
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, calibration__angle_deg=arguments.angle_deg)
    if arguments.range_m is not None or arguments.cable_length_m is not None:
        scenario = _with_setup(scenario, range_m=arguments.range_m, cable_length_m=arguments.cable_length_m)
    return _make(arguments, scenario) if arguments.check is None else _check(arguments, scenario)


def _with_setup(scenario: Scenario, **changes: Any) -> Scenario:
    return dataclasses.replace(scenario, calibration=dataclasses.replace(scenario.calibration, **changes))


@contextlib.contextmanager
def _radio(arguments: argparse.Namespace, scenario: Scenario, power_up: int) -> Iterator[tuple[Any, Any]]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(output.logs_on_stderr())
        if arguments.radio == "emulated":
            scenario = stack.enter_context(private_link(scenario))
        usrp, _ = radio_options.open_radio(arguments, scenario, power_up)
        yield usrp


def _make(arguments: argparse.Namespace, scenario: Scenario) -> int:
    check_writable(arguments.output)
    # The emulated radio is switched on anew for the run that uses this file.
    with _radio(arguments, scenario, power_up=1) as usrp:
        calibration = calibrate(scenario, usrp, place_reflector=radio_options.reflector_prompt(scenario))
    calibration.save(arguments.output)
    if arguments.json:
        output.print_json({**dataclasses.asdict(calibration), "room": bool(calibration.room), "file": arguments.output})
        return 0
    rows = {**_calibration_rows(calibration), "Written": arguments.output}
    if scenario.calibration.range_m is not None:
        rows["Next"] = f"nothing here can tell the angle's sign, so run this again with --check {arguments.output}"
    output.print_rows(rows)
    return 0


def _calibration_rows(calibration: Calibration) -> dict[str, str]:
    rows = {"Loop delay": f"{calibration.loop_delay_samples:.3f} samples"}
    if quality := calibration.quality:
        rows["Error"] = (
            f"{quality.error_db:.0f} dB; {quality.misfit_db:.0f} dB is not from one place, "
            f"and two measurements differ by {quality.repeat_db:.0f} dB"
        )
    rows["Room"] = (
        "stored, so that phases can be restored and followed"
        if calibration.room
        else "not stored, so nothing will tell whether the phases still hold"
    )
    for side, chains in (("TX", calibration.tx), ("RX", calibration.rx)):
        for antenna, chain in enumerate(zip(chains.gain_db, chains.phase_deg, chains.delay_samples, strict=True)):
            rows[f"{side} {antenna}"] = "{:+6.2f} dB {:+7.1f} deg {:+7.3f} samples".format(*chain)
    return rows


def _check(arguments: argparse.Namespace, scenario: Scenario) -> int:
    if scenario.calibration.range_m is None:
        raise InputError("--check needs a reflector, so give --range-m")
    calibration = Calibration.load(arguments.check)
    calibration.check_frame(scenario.frame)
    calibration.check_channels(*scenario.radio.channel_map(scenario.frame))
    if arguments.angle_deg is None:
        scenario = _with_setup(scenario, angle_deg=telling_angle_deg(scenario.calibration.angle_deg))
    with _radio(arguments, scenario, power_up=0) as usrp:
        check = check_angles(scenario, usrp, calibration, place_reflector=radio_options.reflector_prompt(scenario))
    if arguments.json:
        output.print_json({**dataclasses.asdict(check), "holds": check.holds, "verdict": check.verdict})
    else:
        output.print_rows(
            {
                "Reflector": f"at {check.true_deg:+.1f} deg",
                "Transmit array": _reading(check.tx_deg),
                "Receive array": _reading(check.rx_deg),
                "Angles": check.verdict,
            }
        )
    return 0 if check.holds else EXIT_NOT_MET


def _reading(angle_deg: float) -> str:
    return "has one antenna, and reads no angle" if math.isnan(angle_deg) else f"reads {angle_deg:+.1f} deg"
