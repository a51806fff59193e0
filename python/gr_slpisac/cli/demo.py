"""`slpisac demo`: a cluttered scene through four radars."""

import argparse
import time
from pathlib import Path

from gr_slpisac.cli import loopback, options, output
from gr_slpisac.files import check_writable
from gr_slpisac.flowgraphs.comparison import RadarRun, compare_radars
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.scenario import Scenario
from gr_slpisac.scenario.built_in import CLUTTERED

_PICTURE = "demo.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    loopback.add_arguments(parser, _PICTURE)


def run(arguments: argparse.Namespace) -> int:
    scenario = options.scenario_of(arguments, CLUTTERED, frames=arguments.frames)
    if not scenario.goal.zone_m:
        return loopback.run(arguments, CLUTTERED)
    picture = None if arguments.json and not arguments.out else (arguments.out or Path("out")) / _PICTURE
    if picture:
        check_writable(picture)
    with output.logs_on_stderr(), private_link(scenario) as private:
        started_s = time.perf_counter()
        runs = compare_radars(private, arguments.record)
        seconds = time.perf_counter() - started_s
    if picture:
        from gr_slpisac.plots import draw_comparison

        panels = [(name, each.first_map, each.detections) for name, each in runs.items()]
        draw_comparison(picture, panels, [(target.range_m, target.velocity_mps) for target in scenario.targets])
    summary = runs["Clean zone"].summary
    if arguments.json:
        radars = {
            name: {
                "found": each.found,
                "false_alarms": each.false_alarms,
                "symbol_error_rate": each.summary["symbol_error_rate"],
            }
            for name, each in runs.items()
        }
        output.print_json({**summary, "radars": radars, "seconds": seconds, "picture": picture})
    else:
        rows = output.design_rows(summary, scenario.solver.objective)
        output.print_rows(
            {"Frames": rows["Frames"], "Zone": rows["Zone"], "Time": f"{seconds:.1f} s", "Picture": picture}
        )
        print()
        output.print_rows(_table(scenario, runs))
    return 0


def _table(scenario: Scenario, runs: dict[str, RadarRun]) -> dict[str, str]:
    def row(cells: list[object]) -> str:
        return "".join(f"{cell!s:>12}" for cell in cells)

    rows = {"Frames in which it was found": row(["ZF matched", "reciprocal", "the paper", "the zone"])}
    for index, target in enumerate(scenario.targets):
        place = f"{target.range_m:g} m, {target.velocity_mps:+g} m/s, {target.angle_deg:+g} deg"
        name = f"{index + 1}: {place}, {target.rcs_dbsm:g} dBsm"
        rows[name] = row([each.found[index] for each in runs.values()])
    rows["False alarms"] = row([each.false_alarms for each in runs.values()])
    rows["Symbol error rate"] = row([f"{each.summary['symbol_error_rate']:.2g}" for each in runs.values()])
    return rows
