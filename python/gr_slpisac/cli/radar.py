"""`slpisac radar`: the targets in a capture or a recording."""

import argparse
import contextlib
import dataclasses
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gr_slpisac.cli import options, output
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path
from gr_slpisac.files.sigmf_files import SIGMF_SUFFIXES, sigmf_path
from gr_slpisac.radar import (
    DetectionLog,
    Estimate,
    Integrator,
    MicroDoppler,
    RadarSettings,
    Recording,
    Tracker,
    load_capture,
)
from gr_slpisac.radar.captures import SCALARS, Capture
from gr_slpisac.scenario import load_scenario

_SPECTROGRAM_COLUMNS = 4000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", metavar="CAPTURE", help="a SigMF recording, or an .npz, .mat or .npy capture")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where maps and detections go (default: out, or nowhere with --json)"
    )
    parser.add_argument(
        "--integrate-frames", type=int, metavar="N", help="frame periods in each coherent interval (default: 1)"
    )
    parser.add_argument(
        "--remove-clutter", action="store_true", default=None, help="remove leakage and all that is static"
    )
    parser.add_argument("--false-alarm-probability", type=float, metavar="P", help="for each cell (default: 1e-9)")
    parser.add_argument("--max-targets", type=int, metavar="N", help="default: 16")
    parser.add_argument("--micro-doppler-m", type=float, metavar="RANGE", help="draw a spectrogram of this range")
    parser.add_argument(
        "--scenario", metavar="FILE", help="take [radar] from here, and [frame] for another program's SigMF"
    )
    parser.add_argument("--tx-axes", type=options.axes, metavar="AXES", help="default: symbols,samples,antennas")
    parser.add_argument("--rx-axes", type=options.axes, metavar="AXES", help="default: samples,antennas")
    parser.add_argument("--tx", metavar="FILE", help="take the sent frames from this file")
    options.add_set_option(parser, "carrier_hz=24e9")
    output.add_json_flag(parser)


def _open(arguments: argparse.Namespace) -> tuple[Capture | Recording, RadarSettings]:
    scenario = load_scenario(arguments.scenario) if arguments.scenario else None
    settings = scenario.radar if scenario else RadarSettings()
    given = {name: value for name, value in vars(arguments).items() if name in vars(settings) and value is not None}
    settings, path = dataclasses.replace(settings, **given), Path(arguments.capture)
    if path.suffix in SIGMF_SUFFIXES or (not path.is_file() and path.name and sigmf_path(path, ".sigmf-meta").exists()):
        if arguments.set or arguments.tx or arguments.tx_axes or arguments.rx_axes:
            raise InputError("--set, --tx and the axes are for array files; a recording's metadata describes it")
        return Recording(path, scenario.frame if scenario else None), settings
    overrides = options.set_values(arguments, SCALARS) | options.arrays_from_files(arguments, "tx")
    return load_capture(path, tx_axes=arguments.tx_axes, rx_axes=arguments.rx_axes, overrides=overrides), settings


def run(arguments: argparse.Namespace) -> int:
    capture, settings = _open(arguments)
    config, period = capture.config, capture.period_samples
    folder = arguments.out or (None if arguments.json and arguments.micro_doppler_m is None else Path("out"))
    integrator = Integrator(config, settings, period)
    tracker = Tracker.for_frames(config, settings.interval_s(period / config.sample_rate_hz))
    spectrogram, columns = None, deque[Any](maxlen=_SPECTROGRAM_COLUMNS)
    if arguments.micro_doppler_m is not None:
        spectrogram = MicroDoppler(
            config, arguments.micro_doppler_m, capture.look_angle_deg, max(settings.integrate_frames, 32), period
        )

    def estimates() -> Iterator[Estimate]:
        for frame in capture.frames():
            columns.extend(spectrogram.add(*frame) if spectrogram else ())
            yield from integrator.add(*frame)
        yield from integrator.flush()

    latest, intervals, tracks = None, 0, []
    with contextlib.ExitStack() as stack:
        files = [folder / f"detections.{ending}" for ending in ("csv", "jsonl")] if folder else []
        logs = [
            stack.enter_context(contextlib.closing(DetectionLog(stack.enter_context(atomic_path(path)))))
            for path in files
        ]
        for latest in estimates():
            intervals, tracks = intervals + 1, tracker.update(latest.time_s, latest.detections)
            for log in logs:
                log.write(latest.time_s, latest.detections)
        if latest is None:
            raise InputError(
                f"{arguments.capture} has {len(capture)} frames, "
                f"too few usable ones for an interval of {settings.integrate_frames}"
            )
        if spectrogram and not columns:
            raise InputError(
                f"a spectrogram needs {spectrogram.length} frames, and {arguments.capture} has {len(capture)}"
            )
    if folder:
        from gr_slpisac import plots

        files.append(folder / "maps.png")
        plots.draw_radar_maps(files[-1], latest)
        if spectrogram:
            files.append(folder / "micro_doppler.png")
            plots.draw_spectrogram(files[-1], spectrogram, list(columns))

    detections = [vars(each) for each in latest.detections]
    if arguments.json:
        counts = {"frames": len(capture), "intervals": intervals}
        output.print_json(
            {**counts, "detections": detections, "tracks": [vars(each) for each in tracks], "files": files}
        )
    else:
        span = f"{len(capture)}" + f", in {intervals} intervals; the targets are those of the last" * (intervals > 1)
        output.print_rows({"Frames": span, **output.detection_rows(detections), "Written": ", ".join(map(str, files))})
    return 0
