"""`slpisac experiment`: a whole experiment on one radio, from the calibration to a report."""

import argparse
import shlex
import sys

from gr_slpisac.cli import options, output, radio_options
from gr_slpisac.cli.main import EXIT_NOT_MET
from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import user_path
from gr_slpisac.testbed import CaptureNeeded, ExperimentResult, process_experiment, run_experiment
from gr_slpisac.testbed.report import tables

# What only a new experiment can take.
_NEW_ONLY = ("scenario", "radio", "device", "frequency_hz", "against", "bursts", "calibration", "no_calibration")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser, required=False)
    parser.add_argument("--radio", help="usrp, emulated, files, or your own MODULE:FUNCTION (default: usrp)")
    radio_options.add_device_arguments(parser)
    parser.add_argument(
        "--against",
        action="append",
        metavar="METHODS",
        help="the rivals, with commas: methods, envelopes or your own MODULE:FUNCTION; or none (default: zero-forcing)",
    )
    parser.add_argument("--bursts", type=int, metavar="N", help="for each method (default: one interval of the radar)")
    radio_options.add_calibration_arguments(parser)
    parser.add_argument("--out", type=user_path, metavar="DIR", help="a new folder (default: out/experiment, numbered)")
    parser.add_argument(
        "--from", dest="source", type=user_path, metavar="DIR", help="process this folder again, or go on with it"
    )
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    try:
        # UHD, and users' own functions, print to standard output.
        with output.logs_on_stderr():
            result = _process(arguments) if arguments.source else _run(arguments)
    except CaptureNeeded as waiting:
        _print_waiting(waiting, arguments.json)
        return 0
    if arguments.json:
        output.print_json(result.summary())
        for trouble in result.troubles:
            print(f"slpisac: warning: {trouble}", file=sys.stderr)
    else:
        _print_result(result)
    return EXIT_NOT_MET if result.troubles else 0


def _process(arguments: argparse.Namespace) -> ExperimentResult:
    for name in _NEW_ONLY:
        value = getattr(arguments, name)
        if value is not None and value is not False:
            given = "SCENARIO" if name == "scenario" else f"--{name.replace('_', '-')}"
            raise InputError(f"--from takes all that from its folder, so it cannot have {given}")
    changes = options.set_values(arguments)
    return process_experiment(
        arguments.source, out=arguments.out, changes=changes, allow_code=arguments.allow_code, progress=_show
    )


def _run(arguments: argparse.Namespace) -> ExperimentResult:
    if arguments.scenario is None:
        raise InputError("give a SCENARIO, such as b210_one_radio, or a folder with --from")
    radio = arguments.radio or "usrp"
    scenario = radio_options.scenario_of(arguments, radio__calibration=arguments.calibration)
    if radio == "usrp":
        radio_options.check_stated(arguments, scenario, scenario.radio.device)
    return run_experiment(
        scenario,
        radio,
        out=arguments.out,
        against=_rivals(arguments.against),
        bursts=arguments.bursts,
        calibrate=not arguments.no_calibration,
        place_reflector=lambda is_there: radio_options.reflector_prompt(scenario)(is_there),
        progress=_show,
    )


def _rivals(lists: list[str] | None) -> list[str] | None:
    if lists is None:
        return None
    names = [name.strip() for each in lists for name in each.split(",")]
    return [name for name in names if name not in ("", "none")]


def _show(step: str) -> None:
    print(f"{step[0].upper()}{step[1:]}...", file=sys.stderr, flush=True)


def _print_waiting(waiting: CaptureNeeded, as_json: bool) -> None:
    resume = f"slpisac experiment --from {shlex.quote(str(waiting.capture_stem.parent))}"
    instructions = f"{waiting}\n4. Run: {resume}"
    if as_json:
        files = {"send": waiting.send_files, "capture": waiting.capture_stem}
        output.print_json({"status": "waiting", "step": waiting.step, **files, "instructions": instructions})
    else:
        print(instructions)


def _print_result(result: ExperimentResult) -> None:
    output.print_rows(tables.conditions(result))
    print()
    output.print_table(tables.comparison(result))
    print()
    rows = output.detection_rows(list(map(vars, result.detections))) if result.methods[0].look_map else {}
    rows |= {f"Trouble {number}": text for number, text in enumerate(result.troubles, 1)}
    output.print_rows({**rows, "Report": result.report})
