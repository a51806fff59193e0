"""`slpisac sweep`: a scenario over the values of any of its parameters."""

import argparse
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gr_slpisac import checks
from gr_slpisac.cli import options, output
from gr_slpisac.design import SolverOptions
from gr_slpisac.design.own_method import names_code
from gr_slpisac.errors import InputError
from gr_slpisac.experiments import Runner, sweep
from gr_slpisac.experiments.figures.sweeps import draw_sweep
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.files import check_writable, write_csv
from gr_slpisac.files.paths import user_path
from gr_slpisac.plots import save_figure
from gr_slpisac.scenario import Scenario, parse_value
from gr_slpisac.scenario.scenario import STREAM_ISL_DB

_MOST_VALUES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser)
    parser.add_argument(
        "--vary", action="append", required=True, metavar="KEY=VALUES",
        help="such as goal.snr_target_db=0:2:16 or solver.method=alm-rcg,zero-forcing; the first is the x axis",
    )  # fmt: skip
    parser.add_argument(
        "--trials", type=int, default=50, metavar="N", help="random frames for each point (default: 50)"
    )
    parser.add_argument(
        "--out",
        type=user_path,
        default=Path("out"),
        metavar="DIR",
        help="a run resumes from what is here (default: out)",
    )
    options.add_solver_arguments(parser, STREAM_ISL_DB)
    options.add_worker_arguments(parser)
    output.add_json_flag(parser)


def _values(text: str) -> list[Any]:
    """A list with commas, or MATLAB's first:step:last."""
    if (
        text.count(":") not in (1, 2)
        or "," in text
        or (names_code(text) and not isinstance(parse_value(text.split(":")[0]), int | float))
    ):
        listed = parse_value(f"[{text}]")
        return listed if isinstance(listed, list) else [parse_value(part.strip()) for part in text.split(",")]
    first, *middle, last = parts = [parse_value(part.strip()) for part in text.split(":")]
    for part in parts:
        checks.real(f"each part of the range {text}", part)
    step = middle[0] if middle else 1
    if not step or not 0 <= (last - first) / step < _MOST_VALUES:
        raise InputError(f"the range {text} must be first:step:last, with 1 to {_MOST_VALUES} values")
    return [first + index * step for index in range(math.floor((last - first) / step + 1e-9) + 1)]


def _solvers(scenario: Scenario, vary: dict[str, list[Any]]) -> Iterator[SolverOptions]:
    """Each method under each envelope that the sweep has."""
    for method in vary.get("solver.method", [scenario.solver.method]):
        for envelope in vary.get("solver.envelope", [scenario.solver.envelope]):
            yield dataclasses.replace(scenario.solver, method=method, envelope=envelope)


def _drawable(rows: list[Row], x_key: str) -> list[Row]:
    """An axis of numbers has no place for infinity, so with it the values become names."""
    if all(row[x_key] != math.inf for row in rows):
        return rows
    return [row | {x_key: str(row[x_key])} for row in rows]


def _line(row: Row) -> str:
    has_zone = math.isfinite(row.get("zone_db", math.nan))
    parts = [
        f"zone {row['zone_db']:.1f} dB" if has_zone else f"ISL {row['isl_db']:.1f} dB",
        f"peak {row['peak_db']:.1f} dB",
        f"error rate {row['symbol_error_rate']:.2g}",
        f"{row['infeasible']} of {row['trials']} infeasible",
    ]
    return ", ".join(parts)


def run(arguments: argparse.Namespace) -> int:
    scenario = options.scenario_of(arguments)
    vary = {}
    scenario = dataclasses.replace(scenario, solver=options.solver_options(arguments, scenario.solver))
    for assignment in arguments.vary:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--vary needs KEY=VALUES, not {assignment!r}")
        vary[key.strip()] = _values(text)
    if options.gives_papr(arguments) or "solver.papr_db" in vary:
        options.warn_of_unused_papr(_solvers(scenario, vary))
    files = [arguments.out / "sweep.csv", arguments.out / "sweep.png"]
    for file in files:
        check_writable(file)
    rows = sweep(
        scenario,
        vary,
        arguments.trials,
        Runner(arguments.workers, arguments.scheduler, arguments.out / "trials" / "sweep.jsonl"),
    )
    write_csv(files[0], rows)
    save_figure(draw_sweep(_drawable(rows, next(iter(vary))), list(vary)), files[1])
    if arguments.json:
        output.print_json({"rows": rows, "files": files})
    else:
        lines = {", ".join(f"{key}={row[key]}" for key in vary): _line(row) for row in rows}
        output.print_rows({**lines, "Written": ", ".join(map(str, files))})
    return 0
