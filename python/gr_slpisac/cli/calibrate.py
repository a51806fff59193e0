"""`slpisac calibrate`: measure a radio's loop delay and chains."""

import argparse
import contextlib
import dataclasses

from gr_slpisac.cli import output, radio_options
from gr_slpisac.files import check_writable
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.radio.probing import calibrate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    radio_options.add_radio_arguments(parser)
    parser.add_argument("-o", "--output", default="calibration.json", metavar="FILE", help="default: calibration.json")
    reference = parser.add_mutually_exclusive_group()
    reference.add_argument("--range-m", type=float, metavar="M", help="the reflector's range")
    reference.add_argument(
        "--cable-length-m", type=float, metavar="M", help="all ports are joined by cables this long, end to end"
    )
    parser.add_argument("--angle-deg", type=float, metavar="DEG", help="the reflector's angle")
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = radio_options.scenario_of(arguments, calibration__angle_deg=arguments.angle_deg)
    if arguments.range_m is not None or arguments.cable_length_m is not None:
        setup = dataclasses.replace(
            scenario.calibration, range_m=arguments.range_m, cable_length_m=arguments.cable_length_m
        )
        scenario = dataclasses.replace(scenario, calibration=setup)
    check_writable(arguments.output)
    is_emulated = arguments.radio == "emulated"
    with (
        output.logs_on_stderr(),
        private_link(scenario) if is_emulated else contextlib.nullcontext(scenario) as scenario,
    ):
        # The emulated radio is switched on anew for the run that uses this file.
        usrp = radio_options.open_radio(arguments, scenario, power_up=1)[0]
        calibration = calibrate(scenario, usrp, place_reflector=radio_options.ask_for_reflector)
    calibration.save(arguments.output)
    if arguments.json:
        output.print_json({**dataclasses.asdict(calibration), "room": bool(calibration.room), "file": arguments.output})
        return 0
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
    output.print_rows({**rows, "Written": arguments.output})
    return 0
