"""`slpisac loopback`: the whole chain in one simulated flowgraph."""

import argparse
import dataclasses
import time
from pathlib import Path
from typing import Any

from gr_slpisac.blocks import run_flowgraph
from gr_slpisac.cli import options, output
from gr_slpisac.files import check_writable
from gr_slpisac.files.paths import user_path
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.radar import Cfar
from gr_slpisac.scenario import DEMO, Scenario
from gr_slpisac.sim import Impairments

_PICTURE = "loopback.png"


def add_arguments(
    parser: argparse.ArgumentParser, picture: str = _PICTURE, cancelling: str = "(default: the scenario's, or none)"
) -> None:
    options.add_scenario_arguments(parser, required=False)
    parser.add_argument("--frames", type=int, metavar="N", help="default: the scenario's")
    parser.add_argument(
        "--cancel-dopplers", type=int, metavar="N", help=f"cancel strong echoes at up to N Doppler shifts {cancelling}"
    )
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help=f"where {picture} goes (default: out, or nowhere with --json)"
    )
    parser.add_argument("--record", default="", metavar="NAME", help="record the frames and their echoes as SigMF")
    output.add_json_flag(parser)


def scenario_of(arguments: argparse.Namespace, default: Scenario) -> Scenario:
    return options.scenario_of(
        arguments, default, frames=arguments.frames, radar__cancel_dopplers=arguments.cancel_dopplers
    )


def picture_path(arguments: argparse.Namespace, name: str) -> Path | None:
    """Where the picture goes, if anywhere. A place that cannot be written is refused before the run."""
    if arguments.json and not arguments.out:
        return None
    path = (arguments.out or Path("out")) / name
    check_writable(path)
    return path


def run(arguments: argparse.Namespace, default: Scenario = DEMO) -> int:
    scenario = scenario_of(arguments, default)
    picture = picture_path(arguments, _PICTURE)
    with output.logs_on_stderr(), private_link(scenario) as private:
        loopback = Loopback(private, arguments.record)
        started_s = time.perf_counter()
        run_flowgraph(loopback)
        seconds = time.perf_counter() - started_s
        result = {**loopback.summary(), "seconds": seconds, "picture": picture}
        output.warn_of_poor_delivery(result)
        if picture:
            _draw(loopback, picture)
    if arguments.json:
        output.print_json(result | output.solver_fields(scenario.solver))
        return 0
    rows = output.design_rows(result, scenario.solver.objective)
    rows |= output.peak_rows(result, scenario.solver, scenario.frame)
    rows["Symbol errors"] = f"{result['symbol_error_rate']:.2g} of all symbols"
    rows |= output.packet_rows(result)
    rows |= _detection_rows(result["detections_by_look"])
    rows |= _moving_rows(result)
    if scenario.fading.file:
        rows["Replay"] = f"misses {result['channel_misfit_db']:.0f} dB of the channel"
    output.print_rows({**rows, "Time": f"{seconds:.2f} s", "Picture": picture})
    return 0


def _detection_rows(by_look: list[list[dict[str, float]]]) -> dict[str, str]:
    if len(by_look) == 1:
        return output.detection_rows(by_look[0])
    return {
        f"Look {look}, {name.lower()}": text
        for look, detections in enumerate(by_look)
        for name, text in output.detection_rows(detections).items()
    }


def _moving_rows(result: dict[str, Any]) -> dict[str, str]:
    if "moving_targets" not in result:
        return {}
    rows = output.detection_rows(result["moving_targets"])
    return output.burst_rows(result) | {f"Moving {name.lower()}": text for name, text in rows.items()}


def _without_sidelobe_design(scenario: Scenario) -> Scenario:
    """The first frame again, with the same symbols, channel, scene and noise, but for communication only."""
    has_qam = any(each.qam_order for each in scenario.frame.constellations)
    method = "zero-forcing" if has_qam else "comm-only"
    plain = scenario.changed(
        {"frames": 1, "frame.layout": "bare", "solver.method": method, "goal.zone_m": 0, "radar.remove_clutter": False}
    )
    return dataclasses.replace(plain, impairments=Impairments())


def _draw(loopback: Loopback, path: Path) -> None:
    """Each map is the first frame's, and rings what the one detector finds in it."""
    from gr_slpisac.plots import draw_loopback

    scenario = loopback.scenario
    radar = scenario.radar
    cfar = Cfar.for_frames(scenario.frame, radar.false_alarm_probability, radar.cfar, radar.window)
    method = output.design_name(scenario.solver).rpartition(":")[2].upper()
    looks_deg = scenario.goal.at_frame(0).looks_deg

    titled_maps = []
    for angle_deg, (range_doppler, _) in zip(looks_deg, loopback.looks, strict=True):
        title = f"{method} at {angle_deg:g}\N{DEGREE SIGN}" if len(looks_deg) > 1 else method
        titled_maps.append((f"{title}\n{_level(loopback)}", range_doppler.first))
    plain = Loopback(_without_sidelobe_design(scenario))
    # It is only there to compare with, and the user's own frames may well fit.
    plain.precoder.warns_of_full_scale = False
    run_flowgraph(plain)
    title = "Same data, no sidelobe design" if scenario.frame.layout == "bare" else "No sidelobe design"
    titled_maps.append((f"{title}\n{_level(plain)}", plain.range_doppler.first))

    panels = [(title, radar_map, cfar.detect(radar_map)) for title, radar_map in titled_maps]
    draw_loopback(path, panels, loopback.constellations(), loopback.modulations())


def _level(loopback: Loopback) -> str:
    totals = loopback.precoder.totals.summary()
    if loopback.scenario.goal.zone_m:
        return f"zone {totals['worst_zone_db']:.0f} dB"
    return f"ISL {totals['isl_db']:.0f} dB"
