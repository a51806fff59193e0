"""`slpisac flowgraph`: a wired GRC flowgraph with a scenario's values."""

import argparse

from gr_slpisac.cli import options
from gr_slpisac.companion import KINDS, RADIOS, flowgraph_text
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path
from gr_slpisac.files.paths import user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser)
    parser.add_argument("--kind", choices=KINDS, default="loopback", help="default: loopback")
    parser.add_argument("--radio", choices=RADIOS, help="of a base station or a user (default: emulated)")
    parser.add_argument("--headless", action="store_true", help="no window; it prints a summary when it ends")
    parser.add_argument("--track", action="store_true", help="the look follows the strongest track")
    parser.add_argument("--calibration", metavar="FILE", help="the base station's, from `slpisac calibrate`")
    parser.add_argument("-o", "--output", type=user_path, required=True, metavar="FILE.grc")


def run(arguments: argparse.Namespace) -> int:
    kind, output = arguments.kind, arguments.output
    if output.suffix.lower() != ".grc":
        raise InputError(f"a flowgraph's file must end in .grc, and {output} does not")
    if kind == "loopback" and arguments.radio:
        raise InputError("a loopback has no radio; choose --kind base-station or --kind user")
    if (kind == "user" and arguments.track) or (kind != "base-station" and arguments.calibration):
        raise InputError("--calibration is for a base station, and --track for that or a loopback")
    scenario = options.scenario_of(arguments, radio__calibration=arguments.calibration)
    source, radio = arguments.scenario, arguments.radio or "emulated"
    text = flowgraph_text(
        scenario, kind, output.stem, radio, arguments.headless, arguments.track, source, output.parent
    )
    with atomic_path(output) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {output}; `slpisac grc` opens it.")
    if kind == "base-station" and not scenario.radio.calibration:
        print("It has no calibration: make one with `slpisac calibrate`, and put it in the Calibration file parameter.")
    return 0
