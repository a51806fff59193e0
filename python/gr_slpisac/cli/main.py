"""Entry point of the `slpisac` command.

A subcommand is a module with `add_arguments(parser)` and `run(arguments) -> int`. Only the one that is
asked for is imported, so that none needs another's dependencies.
"""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

from gr_slpisac.errors import BlockError, InputError, MissingDependencyError, SlpIsacError
from gr_slpisac.version import __version__

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_NOT_MET = 3
EXIT_INTERRUPTED = 130

COMMANDS = {
    "demo": "compare five radars on a cluttered scene",
    "experiment": "compare waveforms on one radio, from the calibration to a report",
    "loopback": "run precoder, users and radar in a simulated flowgraph",
    "design": "design frames for a problem file",
    "bench": "measure how fast this machine designs frames, and runs a base station",
    "radar": "find the targets in a capture or a recording",
    "sense": "show what moves around a user, from its recorded channel",
    "reproduce": "draw the paper's figures",
    "sweep": "vary a parameter of a scenario",
    "base-station": "transmit and sense with USRPs or an emulated radio",
    "user": "receive one user's packets and send back its channel",
    "calibrate": "measure a radio's loop delay and antenna errors",
    "keys": "make CURVE keys for channel feedback over a lab network",
    "soak": "run the full flowgraph for a long time and account for every frame",
    "flowgraph": "write a GRC flowgraph for a scenario",
    "examples": "copy the shipped scenarios, flowgraphs and notebooks",
    "grc": "start GNU Radio Companion with these blocks",
    "doctor": "check this installation",
    "install-grc": "put the block files where GRC finds them",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="slpisac", description="Symbol-level precoding for sensing and communication.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary)
        if argv and argv[0] == name:
            module = importlib.import_module(f"gr_slpisac.cli.{name.replace('-', '_')}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _one_line_warning(message: Any, *_: Any, **__: Any) -> str:
    return f"slpisac: warning: {message}\n"


def _inputs_protected() -> AbstractContextManager[None]:
    from gr_slpisac.files.paths import inputs_protected

    return inputs_protected()


def _exit_code(error: BaseException | None) -> int:
    cause = error.__cause__ if isinstance(error, BlockError) else error
    return EXIT_BAD_INPUT if isinstance(cause, InputError | MissingDependencyError) else EXIT_FAILED


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return its exit code."""
    # Our matrices are small: BLAS threads would only spin against the solver's and the flowgraph's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.formatwarning = _one_line_warning
    try:
        arguments = _parse(sys.argv[1:] if argv is None else argv)
        # Importing it loads NumPy, which must come after the setting above, and which `doctor` must do without.
        guard = nullcontext() if arguments.command == "doctor" else _inputs_protected()
        with guard:
            code = arguments.run(arguments)
        sys.stdout.flush()
        return code
    except SlpIsacError as error:
        print("slpisac: error:", *str(error).split(), file=sys.stderr)
        return _exit_code(error)
    except ModuleNotFoundError as error:
        print(f"slpisac: error: {error}; `slpisac doctor` says what to install", file=sys.stderr)
        return EXIT_BAD_INPUT
    except OSError as error:
        # A reader that has left, such as `head`, is no fault. The null device keeps the last flush from failing.
        if not isinstance(error, BrokenPipeError):
            print(f"slpisac: error: {error}", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILED
    except MemoryError:
        print("slpisac: error: out of memory; try a smaller size", file=sys.stderr)
        return EXIT_FAILED
    except KeyboardInterrupt:
        print("slpisac: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED


def base_station() -> int:
    """The `slpisac-base-station` app."""
    return main(["base-station", *sys.argv[1:]])


def user() -> int:
    """The `slpisac-user` app."""
    return main(["user", *sys.argv[1:]])
