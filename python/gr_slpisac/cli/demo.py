"""`slpisac demo`: a cluttered scene through five radars."""

import argparse
import time
from collections.abc import Iterable
from pathlib import Path

from gr_slpisac.cli import loopback, output
from gr_slpisac.flowgraphs.comparison import CLEAN_ZONE, COMPARED, RadarRun, compare_radars
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.scenario import Scenario
from gr_slpisac.scenario.built_in import CLUTTERED

_PICTURE = "demo.png"
_HEADINGS = {radar.name: radar.heading for radar in COMPARED}
_COLUMN_WIDTH = 2 + max(map(len, _HEADINGS.values()))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    loopback.add_arguments(parser, _PICTURE, "for the radar that cancels (default: as many as help)")


def run(arguments: argparse.Namespace) -> int:
    scenario = loopback.scenario_of(arguments, CLUTTERED)
    if not scenario.goal.zone_m:
        return loopback.run(arguments, CLUTTERED)
    picture = loopback.picture_path(arguments, _PICTURE)
    with output.logs_on_stderr(), private_link(scenario) as private:
        started_s = time.perf_counter()
        runs = compare_radars(private, arguments.record)
        seconds = time.perf_counter() - started_s
    if picture:
        _draw(picture, scenario, runs)

    summary = runs[CLEAN_ZONE.name].summary
    if arguments.json:
        radars = {
            name: {
                "found": each.found,
                "false_alarms": each.false_alarms,
                "symbol_error_rate": each.summary["symbol_error_rate"],
            }
            for name, each in runs.items()
        }
        summary = summary | output.solver_fields(scenario.solver)
        output.print_json({**summary, "radars": radars, "seconds": seconds, "picture": picture})
    else:
        rows = output.design_rows(summary, scenario.solver.objective)
        shown = {"Frames": rows["Frames"], "Zone": rows["Zone"]}
        if scenario.solver.limits_peak:
            shown |= output.peak_rows(summary, scenario.solver, scenario.frame)
        output.print_rows({**shown, "Time": f"{seconds:.1f} s", "Picture": picture})
        print()
        output.print_rows(_table(scenario, runs))
    return 0


def _target_names(scenario: Scenario) -> list[str]:
    return [target.name or str(number) for number, target in enumerate(scenario.targets, 1)]


def _draw(path: Path, scenario: Scenario, runs: dict[str, RadarRun]) -> None:
    from gr_slpisac.plots import draw_comparison

    panels = [(name, each.first_map, each.detections) for name, each in runs.items()]
    places = [(target.range_m, target.velocity_mps) for target in scenario.targets]
    names = _target_names(scenario)
    scores = [[f"Found, of\n{scenario.frames}", *(_HEADINGS[name].replace(" ", "\n") for name in runs)]]
    for index, name in enumerate(names):
        scores.append([name, *(str(each.found[index]) for each in runs.values())])
    scores.append(["False\nalarms", *(str(each.false_alarms) for each in runs.values())])
    draw_comparison(path, panels, places, names, scores)


def _table(scenario: Scenario, runs: dict[str, RadarRun]) -> dict[str, str]:
    def row(cells: Iterable[object]) -> str:
        return "".join(f"{cell!s:>{_COLUMN_WIDTH}}" for cell in cells)

    rows = {"Frames in which it was found": row(_HEADINGS[name] for name in runs)}
    for index, target in enumerate(scenario.targets):
        name = f"{index + 1} {target.name}".rstrip()
        place = f"{target.range_m:g} m, {target.velocity_mps:+g} m/s, {target.angle_deg:+g} deg"
        rows[f"{name}: {place}, {target.rcs_dbsm:g} dBsm"] = row(each.found[index] for each in runs.values())
    rows["False alarms"] = row(each.false_alarms for each in runs.values())
    rows["Symbol error rate"] = row(f"{each.summary['symbol_error_rate']:.2g}" for each in runs.values())
    return rows
