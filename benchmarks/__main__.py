"""Runs the benchmarks, and prints a line for each figure."""

import argparse
import importlib
import os
import sys

NAMES = (
    "objectives",
    "solver",
    "peak",
    "zone",
    "scaling",
    "latency",
    "flowgraph",
    "blocks",
    "late",
    "live",
    "radar",
    "search",
    "detection",
    "rooms",
    "mobility",
    "tracking",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument(
        "--easy", nargs="+", default=[], metavar="PROBLEM", help="problem files in place of random 6 dB ones"
    )
    parser.add_argument("--hard", nargs="+", default=[], metavar="PROBLEM", help="the same for the 10 dB ones")
    parser.add_argument("--against", default=sys.executable, metavar="PYTHON", help="that of another installation")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.common import Cases

    cases = Cases.of(arguments.easy, arguments.hard, arguments.against)
    for name in arguments.names or NAMES:
        print(f"== {name}", flush=True)
        for line in importlib.import_module(f"benchmarks.{name}").run(cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()
