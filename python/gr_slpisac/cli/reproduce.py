"""`slpisac reproduce`: the paper's figures, each as a picture and a table."""

import argparse
import importlib
from pathlib import Path

from gr_slpisac import checks
from gr_slpisac.cli import options
from gr_slpisac.experiments import Runner
from gr_slpisac.experiments.figures import OTHER_FIGURES, PAPER_FIGURES
from gr_slpisac.files import write_csv
from gr_slpisac.files.paths import user_path
from gr_slpisac.plots import save_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = f"any of {', '.join(PAPER_FIGURES)} (default: all these), or of {', '.join(OTHER_FIGURES)}"
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help=names)
    parser.add_argument(
        "--out",
        type=user_path,
        default=Path("out"),
        metavar="DIR",
        help="a run resumes from what is here (default: out)",
    )
    parser.add_argument("--quick", action="store_true", help="few draws and points")
    parser.add_argument("--seed", type=int, default=0)
    options.add_worker_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    names = [
        checks.one_of("a figure", name, PAPER_FIGURES + OTHER_FIGURES) for name in arguments.figures or PAPER_FIGURES
    ]
    seed = checks.whole("--seed", arguments.seed, 0, 2**62)
    for name in names:
        figure = importlib.import_module(f"gr_slpisac.experiments.figures.{name}")
        runner = Runner(arguments.workers, arguments.scheduler, arguments.out / "trials" / f"{name}.jsonl")
        rows = figure.measure(runner, arguments.quick, seed)
        write_csv(arguments.out / f"{name}.csv", rows)
        save_figure(figure.draw(rows), arguments.out / f"{name}.png")
        print(arguments.out / f"{name}.png", *figure.findings(rows), sep="\n  ", flush=True)
    return 0
