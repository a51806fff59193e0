"""`slpisac bench`: how fast this machine designs frames."""

import argparse
from pathlib import Path

from gr_slpisac import checks
from gr_slpisac.cli import options, output
from gr_slpisac.design import SolverOptions
from gr_slpisac.design.solver import backend_name
from gr_slpisac.experiments.bench import bench, problem_batches, scenario_batches
from gr_slpisac.scenario import load_scenario

_ISL_DB = -40.0
# Design gets this share of the machine in a flowgraph; the rest goes to the radio and the other blocks.
_USABLE_SHARE = 0.7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="FILE", help="a problem file, or a .toml scenario")
    parser.add_argument(
        "--frames", type=int, default=1000, metavar="N", help="each has fresh random symbols (default: 1000)"
    )
    options.add_solver_arguments(parser, _ISL_DB)
    options.add_problem_arguments(parser)
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    frames, seed = checks.whole("--frames", arguments.frames, 1), checks.whole("--seed", arguments.seed)
    scenario, read = None, {}
    if Path(arguments.problem).suffix.lower() == ".toml":
        scenario = load_scenario(arguments.problem, options.set_values(arguments))
        solver, batches = (options.solver_options(arguments, scenario.solver), scenario_batches(scenario, frames, seed))
    else:
        solver = options.solver_options(arguments, SolverOptions(isl_db=_ISL_DB))
        problem = options.problem_of(arguments)
        batches, read = problem_batches(problem, frames, seed), options.problem_as_read(arguments, problem)
    result = {
        **bench(batches, solver),
        "method": solver.method,
        "objective": solver.objective,
        "backend": backend_name(solver),
        "threads": solver.threads,
        **({"read_as": read} if read else {}),
    }
    rate = result["frames_per_second"]
    median_ms, p99_ms = 1e3 * result["latency_median_s"], 1e3 * result["latency_p99_s"]
    rows = {
        **(output.problem_rows(read) if read else {}),
        **output.design_rows(result, solver.objective),
        "Speed": f"{rate:.0f} frames per second ({solver.method}, {result['backend']}, threads: {solver.threads})",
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
    if arguments.json:
        output.print_json(result)
    else:
        output.print_rows(rows)
    return 0
