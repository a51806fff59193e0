"""`slpisac radar`: the targets in a capture or a recording."""

import argparse
import contextlib
import dataclasses
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gr_slpisac.cli import options, output
from gr_slpisac.design.frame_files import load_sent_frames
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path
from gr_slpisac.files.iq import IQ_LAYOUTS
from gr_slpisac.files.paths import user_path
from gr_slpisac.files.sigmf_names import is_sigmf
from gr_slpisac.files.variables import named_array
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
from gr_slpisac.radar.files.captures import POSITIONS, RX_AXES, SCALARS, TX_AXES, Capture
from gr_slpisac.scenario import load_scenario

_SPECTROGRAM_COLUMNS = 4000
_SIZES = (
    "{num_antennas} transmit and {num_rx_antennas} receive antennas, {num_symbols} symbols of {num_carriers} + "
    "{cp_length} samples, {sample_rate_hz:.10g} S/s at {carrier_hz:.10g} Hz"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        nargs="+",
        metavar="CAPTURE",
        help="a SigMF recording or archive; an .npz, .mat or .npy FILE[:NAME]; or raw samples, a file for each antenna",
    )
    parser.add_argument(
        "--out",
        type=user_path,
        metavar="DIR",
        help="where maps and detections go (default: out, or nowhere with --json)",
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
    parser.add_argument("--tx", metavar="FILE[:NAME]", help="take the sent frames from this file")
    parser.add_argument("--repeat-tx", action="store_true", help="they were sent over and over")
    parser.add_argument("--iq", choices=IQ_LAYOUTS, help="where I and Q are in arrays that are not complex")
    parser.add_argument("--rx-antennas", type=int, metavar="N", help="antennas interleaved in a raw file")
    parser.add_argument("--steering", default="", metavar="FILE", help="the arrays' measured steering vectors")
    options.add_set_option(parser, "carrier_hz=24e9")
    output.add_json_flag(parser)


def _open(arguments: argparse.Namespace) -> tuple[Capture | Recording, RadarSettings]:
    # Nothing is designed here, so no method that it names is ever run.
    scenario = load_scenario(arguments.scenario, {"solver.method": "alm-rcg"}) if arguments.scenario else None
    settings = scenario.radar if scenario else RadarSettings()
    given = {name: value for name, value in vars(arguments).items() if name in vars(settings) and value is not None}
    settings, paths = dataclasses.replace(settings, **given), arguments.capture
    layout = {name: getattr(arguments, name) for name in ("tx_axes", "rx_axes", "iq", "rx_antennas", "repeat_tx")}
    if is_sigmf(paths[0]):
        if arguments.set or arguments.tx or any(layout.values()) or len(paths) > 1:
            raise InputError("--set, --tx and the layout are for other files; a recording's metadata describes it")
        recording = Recording(paths[0], scenario.frame if scenario else None)
        if arguments.steering:
            recording.config = dataclasses.replace(recording.config, steering_file=arguments.steering)
        return recording, settings
    overrides = (load_sent_frames(arguments.tx) if arguments.tx else {}) | options.set_values(
        arguments, SCALARS + POSITIONS
    )
    if len(paths) == 1 and ":" in paths[0] and not user_path(paths[0]).exists():
        overrides["rx"], paths = named_array(paths[0], "rx"), [paths[0].rpartition(":")[0]]
    return load_capture(paths, overrides=overrides, steering_file=arguments.steering, **layout), settings


def _as_read(arguments: argparse.Namespace, capture: Capture | Recording) -> dict[str, Any]:
    """The sizes and the axis order that were assumed."""
    names = ("num_antennas", "num_rx_antennas", "num_symbols", "num_carriers", "cp_length")
    sizes = {name: getattr(capture.config, name) for name in (*names, "sample_rate_hz", "carrier_hz")}
    if isinstance(capture, Recording):
        return {**sizes, "layout": "channels: the transmit antennas, then the receive antennas"}
    tx_axes, rx_axes = ", ".join(arguments.tx_axes or TX_AXES), ", ".join(arguments.rx_axes or RX_AXES)
    return {**sizes, "layout": f"tx ({tx_axes}), rx ({rx_axes})"}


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
                f"{arguments.capture[0]} has {len(capture)} frames, "
                f"too few usable ones for an interval of {settings.integrate_frames}"
            )
        if spectrogram and not columns:
            raise InputError(
                f"a spectrogram needs {spectrogram.length} frames, and {arguments.capture[0]} has {len(capture)}"
            )
    if folder:
        from gr_slpisac import plots

        files.append(folder / "maps.png")
        plots.draw_radar_maps(files[-1], latest)
        if spectrogram:
            files.append(folder / "micro_doppler.png")
            plots.draw_spectrogram(files[-1], spectrogram, list(columns))

    detections, read = [vars(each) for each in latest.detections], _as_read(arguments, capture)
    if arguments.json:
        counts = {"frames": len(capture), "intervals": intervals, "read_as": read}
        output.print_json(
            {**counts, "detections": detections, "tracks": [vars(each) for each in tracks], "files": files}
        )
    else:
        span = f"{len(capture)}" + f", in {intervals} intervals; the targets are those of the last" * (intervals > 1)
        rows = {"Capture": _SIZES.format(**read), "Read as": read["layout"], "Frames": span}
        output.print_rows({**rows, **output.detection_rows(detections), "Written": ", ".join(map(str, files))})
    return 0
