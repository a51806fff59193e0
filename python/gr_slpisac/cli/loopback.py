"""`slpisac loopback`: the whole chain in one simulated flowgraph."""

import argparse
import dataclasses
import time
from pathlib import Path

from gr_slpisac.blocks import run_flowgraph
from gr_slpisac.cli import options, output
from gr_slpisac.files import check_writable
from gr_slpisac.files.paths import user_path
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Impairments

_PICTURE = "loopback.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser, required=False)
    parser.add_argument("--frames", type=int, metavar="N", help="default: the scenario's")
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help=f"where {_PICTURE} goes (default: out, or nowhere with --json)"
    )
    parser.add_argument("--record", default="", metavar="NAME", help="record the frames and their echoes as SigMF")
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = options.scenario_of(arguments, frames=arguments.frames)
    picture = None if arguments.json and not arguments.out else (arguments.out or Path("out")) / _PICTURE
    if picture:
        check_writable(picture)
    with output.logs_on_stderr(), private_link(scenario) as private:
        loopback = Loopback(private, arguments.record)
        started_s = time.perf_counter()
        run_flowgraph(loopback)
        seconds = time.perf_counter() - started_s
        result = {**loopback.summary(), "seconds": seconds, "picture": picture}
        if picture:
            _draw(loopback, picture)
    if arguments.json:
        output.print_json(result)
        return 0
    output.print_rows(
        {
            **output.design_rows(result),
            "Symbol errors": f"{result['symbol_error_rate']:.2g} of all symbols",
            **output.packet_rows(result),
            **output.detection_rows(result["detections"]),
            "Time": f"{seconds:.2f} s",
            "Picture": picture,
        }
    )
    return 0


def _without_sidelobe_design(scenario: Scenario) -> Scenario:
    """The first frame again, with the same symbols, channel, scene and noise, but for communication only."""
    frame, solver = (
        dataclasses.replace(scenario.frame, layout="bare"),
        dataclasses.replace(scenario.solver, method="comm-only"),
    )
    return dataclasses.replace(scenario, frames=1, frame=frame, solver=solver, impairments=Impairments())


def _draw(loopback: Loopback, path: Path) -> None:
    from gr_slpisac.plots import draw_loopback

    plain = Loopback(_without_sidelobe_design(loopback.scenario))
    run_flowgraph(plain)
    plain_title = "Same data, no sidelobe design" if loopback.scenario.frame.layout == "bare" else "No sidelobe design"
    panels = [
        (
            f"{title}: ISL {each.precoder.totals.summary()['isl_db']:.0f} dB",
            each.range_doppler.first,
            each.detector.persistent(),
        )
        for title, each in (
            (loopback.scenario.solver.method.upper(), loopback),
            (plain_title, plain),
        )
    ]
    draw_loopback(path, panels, loopback.constellations(), loopback.scenario.frame.psk_order)
