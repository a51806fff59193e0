"""Command-line options that several subcommands take."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.design import Problem, SolverOptions, load_problem
from gr_slpisac.design.options import BACKENDS, ENVELOPES, METHODS, OBJECTIVES, PRIORITIES
from gr_slpisac.design.problem_files import CHANNEL_AXES, OPTIONAL, SCALARS, SYMBOL_AXES
from gr_slpisac.errors import InputError
from gr_slpisac.files.variables import named_array
from gr_slpisac.scenario import DEMO, Scenario, load_scenario, parse_value


def axes(text: str) -> list[str]:
    return text.replace(",", " ").split()


def add_set_option(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help=f"add or replace a value, as in {example}"
    )


def set_values(arguments: argparse.Namespace, known: Iterable[str] | None = None) -> dict[str, Any]:
    """The values of `--set`. With `known`, they are numbers, or lists of them, under those names."""
    values = {}
    for assignment in arguments.set:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, not {assignment!r}")
        values[key] = parse_value(text)
    if known is None:
        return values
    return {checks.one_of("a --set key", key, known): _numbers(key, value) for key, value in values.items()}


def _numbers(key: str, value: Any) -> Any:
    """A number, or an array from a list, whose brackets may be left out."""
    listed = parse_value(f"[{value}]") if isinstance(value, str) and "," in value else value
    numbers = checks.one_or_each(checks.real, key, listed)
    return np.array(numbers) if isinstance(numbers, tuple) else numbers


def add_allow_code(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--allow-code", action="store_true", help="let the scenario name a function as its method")


def add_scenario_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "scenario", nargs=None if required else "?", metavar="SCENARIO", help="a .toml file, or a shipped one's name"
    )
    add_allow_code(parser)
    add_set_option(parser, "goal.snr_target_db=12")


def scenario_of(arguments: argparse.Namespace, default: Scenario = DEMO, **changes: Any) -> Scenario:
    """The scenario with `--set`, and with those of `changes` that are not None; `__` in a name is a dot."""
    given = {key.replace("__", "."): value for key, value in changes.items() if value is not None}
    given = {**set_values(arguments), **given}
    if arguments.scenario is None:
        scenario = default.changed(given)
    else:
        scenario = load_scenario(arguments.scenario, given, allow_code=arguments.allow_code)
    # A command with solver options has more to say of its solver.
    if "solver.papr_db" in given and not hasattr(arguments, "envelope"):
        warn_of_unused_papr([scenario.solver])
    return scenario


def uses_papr(solver: SolverOptions) -> bool:
    """Whether `papr_db` shapes or judges the frames."""
    return solver.envelope == "peak-limited" or solver.method == "clipped-zero-forcing"


def warn_of_unused_papr(solvers: Iterable[SolverOptions]) -> None:
    """For a `papr_db` that the user has given, if none of a command's solvers has a use for it."""
    if not any(map(uses_papr, solvers)):
        remedy = "give --envelope peak-limited, or in a scenario --set solver.envelope=peak-limited"
        warnings.warn(f"papr_db has no effect on a constant modulus; {remedy}", stacklevel=1)


def gives_papr(arguments: argparse.Namespace) -> bool:
    """Whether a command with solver options was given a `papr_db`."""
    return arguments.papr_db is not None or "solver.papr_db" in set_values(arguments)


def add_solver_arguments(parser: argparse.ArgumentParser, isl_db: float) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--method", help=f"{', '.join(METHODS)}, or your own MODULE:FUNCTION (default: alm-rcg)")
    group.add_argument(
        "--envelope", choices=ENVELOPES, help="what limits the samples (default: constant-modulus, the paper's)"
    )
    group.add_argument(
        "--papr-db", type=float, metavar="DB", help="the peak-limited envelope's limit (default: 5; inf for none)"
    )
    group.add_argument("--objective", choices=OBJECTIVES, help="what the users get (default: margin, the paper's)")
    group.add_argument("--evaluations", type=int, metavar="N", help="the most work for each symbol; repeatable")
    group.add_argument("--zone-db", type=float, metavar="DB", help="a zone's level at which it may stop (default: -60)")
    group.add_argument("--isl-db", type=float, metavar="DB", help=f"the ISL at which it may stop (default: {isl_db:g})")
    group.add_argument(
        "--guard-leakage-db",
        "--leakage-db",
        dest="leakage_db",
        type=float,
        metavar="DB",
        help="the most power on unused subcarriers (default: -60)",
    )
    group.add_argument("--priority", choices=PRIORITIES, help="what holds in a conflict (default: communication)")
    group.add_argument("--backend", choices=BACKENDS, help="default: the compiled kernel, if it is there")
    group.add_argument("--threads", type=int, metavar="N", help="default: 1")
    group.add_argument("--deadline-s", type=float, metavar="S", help="the most time for each frame")
    group.add_argument(
        "--amplifier-peak-db", type=float, metavar="DB", help="scale each frame to this peak after interpolation"
    )


def solver_options(arguments: argparse.Namespace, defaults: SolverOptions) -> SolverOptions:
    given = {name: getattr(arguments, name) for name in vars(defaults) if getattr(arguments, name) is not None}
    return dataclasses.replace(defaults, **given)


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files that are laid out another way")
    group.add_argument("--channel", metavar="FILE[:NAME]", help="take the channel from this file, or this variable")
    group.add_argument("--symbols", metavar="FILE[:NAME]", help="the same for the symbols")
    group.add_argument("--channel-axes", type=axes, metavar="AXES", help="default: carriers,users,antennas")
    group.add_argument("--symbol-axes", type=axes, metavar="AXES", help="default: symbols,carriers,users")
    group.add_argument(
        "--centred", "--centered", action="store_true", help="subcarriers run from the lowest up, not in FFT order"
    )
    group.add_argument("--symbol-indices", action="store_true", help="symbols holds the numbers of points")
    group.add_argument("--active-indices", action="store_true", help="active lists the subcarriers in use")
    group.add_argument("--first-index", type=int, choices=(0, 1), default=0, help="of those lists (default: 0)")
    group.add_argument(
        "--num-symbols",
        type=int,
        default=16,
        metavar="N",
        help="OFDM symbols to draw, if the file has none (default: 16)",
    )
    group.add_argument("--steering", metavar="FILE", help="take the array's measured steering vectors from here")
    add_set_option(parser, "snr_target_db=6")
    parser.add_argument("--seed", type=int, default=0, help="for random symbols")


def arrays_from_files(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arrays whose options name a file of their own."""
    return {name: named_array(source, name) for name in names if (source := getattr(arguments, name))}


def problem_of(arguments: argparse.Namespace) -> Problem:
    """The problem that the options describe. With `--frames`, its symbols are drawn, so the file needs none."""
    overrides = set_values(arguments, SCALARS + OPTIONAL) | arrays_from_files(arguments, "channel", "symbols")
    names = ("channel_axes", "symbol_axes", "centred", "symbol_indices", "active_indices", "first_index")
    layout = {name: getattr(arguments, name) for name in names}
    num_symbols = None if arguments.frames is None else arguments.num_symbols
    return load_problem(
        arguments.problem, overrides=overrides, num_symbols=num_symbols, steering_file=arguments.steering, **layout
    )


def problem_as_read(arguments: argparse.Namespace, problem: Problem) -> dict[str, Any]:
    """The sizes and the axis order that were assumed."""
    return {
        "num_symbols": problem.frame_shape[0],
        "num_carriers": problem.num_carriers,
        "num_active": int(problem.active_mask.sum()),
        "num_users": problem.num_users,
        "num_antennas": problem.num_antennas,
        "channel_axes": list(arguments.channel_axes or CHANNEL_AXES),
        "symbol_axes": list(arguments.symbol_axes or SYMBOL_AXES),
        "centred": arguments.centred,
    }


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
