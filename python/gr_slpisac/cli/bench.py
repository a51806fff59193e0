"""`slpisac bench`: how fast this machine designs frames, and runs a scenario's base station."""

import argparse
import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

from gr_slpisac import checks
from gr_slpisac.cli import options, output
from gr_slpisac.design import SolverOptions
from gr_slpisac.design.solver import backend_name
from gr_slpisac.errors import InputError, SlpIsacError
from gr_slpisac.experiments.bench import bench, problem_batches, scenario_batches
from gr_slpisac.scenario import Scenario, load_scenario
from gr_slpisac.shipped import shipped_scenarios

_ISL_DB = -40.0
# Design gets this share of the machine in a flowgraph; the rest goes to the radio and the other blocks.
_USABLE_SHARE = 0.7
_FRAMES = 1000
# Some hundreds of bursts, so that a loss of 1% shows.
_TRIAL_S = 4.0
_NONE_HOLDS = "none that was tried holds; is the machine busy?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="FILE", help="a problem file, or a scenario")
    options.add_allow_code(parser)
    parser.add_argument(
        "--frames", type=int, default=_FRAMES, metavar="N", help="each has fresh random symbols (default: 1000)"
    )
    parser.add_argument(
        "--seconds",
        type=float,
        metavar="S",
        help=f"of each trial of a link's base station; 0 for none (default: {_TRIAL_S:g}, or none with other --frames)",
    )
    options.add_solver_arguments(parser, _ISL_DB)
    options.add_problem_arguments(parser)
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    by_default_s = _TRIAL_S if arguments.frames == _FRAMES else 0
    seconds = checks.real("--seconds", by_default_s if arguments.seconds is None else arguments.seconds, 0, 3600)
    frames = checks.whole("--frames", arguments.frames, 1)
    seed = checks.whole("--seed", arguments.seed)
    scenario = None
    read = {}
    if Path(arguments.problem).suffix.lower() == ".toml" or _is_name(arguments.problem):
        scenario = load_scenario(arguments.problem, options.set_values(arguments), allow_code=arguments.allow_code)
        solver = options.solver_options(arguments, scenario.solver)
        batches = scenario_batches(scenario, frames, seed)
    else:
        solver = options.solver_options(arguments, SolverOptions(isl_db=_ISL_DB))
        problem = options.problem_of(arguments)
        batches = problem_batches(problem, frames, seed)
        read = options.problem_as_read(arguments, problem)
    if options.gives_papr(arguments):
        options.warn_of_unused_papr([solver])
    is_link = scenario is not None and scenario.frame.layout == "link"
    if arguments.seconds and not is_link:
        raise InputError('--seconds times a base station, which needs a scenario with layout = "link"')
    result = {
        **bench(batches, solver),
        **output.solver_fields(solver),
        "backend": backend_name(solver),
        "threads": solver.threads,
        **({"read_as": read} if read else {}),
    }
    rate = result["frames_per_second"]
    median_ms = 1e3 * result["latency_median_s"]
    p99_ms = 1e3 * result["latency_p99_s"]
    solved_by = f"{output.design_name(solver)}, {result['backend']}, threads: {solver.threads}"
    rows = {
        **(output.problem_rows(read) if read else {}),
        **output.design_rows(result, solver.objective),
        **output.peak_rows(result, solver),
        "Speed": f"{rate:.0f} frames per second ({solved_by})",
        "One at a time": f"{median_ms:.2f} ms median, {p99_ms:.2f} ms at the 99th percentile",
    }
    if scenario:
        config = scenario.frame
        # A link designs each frame alone, for the newest channel.
        bursts = _USABLE_SHARE * (1 / result["latency_mean_s"] if config.layout == "link" else rate)
        result |= {"sustained_burst_rate_hz": bursts, "sustained_sample_rate_hz": bursts * config.frame_length}
        verdict = "within" if config.sample_rate_hz <= result["sustained_sample_rate_hz"] else "beyond"
        rows["Continuous"] = (
            f"up to about {bursts * config.frame_length / 1e6:.2f} MS/s; "
            f"the scenario's {config.sample_rate_hz / 1e6:g} is {verdict} that"
        )
        rows["In bursts"] = (
            f"up to about {bursts:.0f} per second at any sample rate: burst_period_s = {1 / bursts:.2g} or more"
        )
    if scenario and is_link and seconds:
        try:
            with output.logs_on_stderr():
                result |= _time_flowgraph(dataclasses.replace(scenario, solver=solver), seconds)
            del rows["Continuous"], rows["In bursts"]
            rows |= _flowgraph_rows(result)
        except SlpIsacError as error:
            if arguments.seconds:
                raise
            warnings.warn(f"the rates are estimated, since the base station could not be run: {error}", stacklevel=1)
    if arguments.json:
        output.print_json(result)
    else:
        output.print_rows(rows)
    return 0


def _is_name(given: str) -> bool:
    return not Path(given).exists() and given in shipped_scenarios()


def _time_flowgraph(scenario: Scenario, seconds: float) -> dict[str, Any]:
    from gr_slpisac.flowgraphs import timing

    own = timing.time_base_station(scenario, seconds, stalls=True)
    period_s = timing.shortest_period_s(scenario, seconds, own)
    rate_hz = timing.highest_rate_hz(scenario, seconds, own)
    return {
        "base_station": {**vars(own), "holds": own.holds, "stall_s": timing.STALL_S},
        "shortest_period_s": period_s,
        "sustained_burst_rate_hz": 1 / period_s,
        "sustained_sample_rate_hz": rate_hz,
    }


def _flowgraph_rows(result: dict[str, Any]) -> dict[str, str]:
    own = result["base_station"]
    period_s = result["shortest_period_s"]
    rate_hz = result["sustained_sample_rate_hz"]
    recovery = (
        f"recovered in {own['recovery_s']:.2f} s" if math.isfinite(own["recovery_s"]) else "slots kept being lost"
    )
    return {
        "Base station": (
            f"{'holds' if own['holds'] else 'does not hold'} a frame every {1e3 * own['frame_period_s']:.3g} ms: "
            f"{own['skipped']:.1%} of slots skipped, and {own['lost']:.1%} lost with the late and discarded bursts"
        ),
        **{f"  {name}": f"{1e3 * cpu_s:.2f} ms of processor time for a frame" for name, cpu_s in own["cpu_s"].items()},
        **output.age_rows(own["csi_age"]),
        "After a stall": f"of {1e3 * own['stall_s']:.0f} ms, {recovery}",
        "In bursts": f"burst_period_s = {period_s:.2g} or more" if math.isfinite(period_s) else _NONE_HOLDS,
        "Continuous": f"up to {rate_hz / 1e6:.3g} MS/s" if math.isfinite(rate_hz) else _NONE_HOLDS,
    }
