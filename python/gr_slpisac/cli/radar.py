"""`slpisac radar`: the targets in a capture or a recording."""

import argparse
import contextlib
import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.cli import options, output
from gr_slpisac.design.frame_files import load_sent_frames
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path
from gr_slpisac.files.iq import IQ_LAYOUTS
from gr_slpisac.files.paths import split_name, user_path
from gr_slpisac.files.sample_files import is_raw_file
from gr_slpisac.files.sigmf_names import is_sigmf
from gr_slpisac.files.stream_names import antenna_path, common_name
from gr_slpisac.files.variables import named_array
from gr_slpisac.radar import (
    DetectionLog,
    Estimate,
    Integrator,
    MicroDoppler,
    RadarSettings,
    Recording,
    Track,
    Tracker,
    load_capture,
)
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.files.captures import POSITIONS, RX_AXES, SCALARS, TX_AXES, Capture
from gr_slpisac.radar.files.sent_streams import STREAM_SIZES
from gr_slpisac.radar.frame_start import FIRST_SAMPLE, FrameStart
from gr_slpisac.radar.maps.look import frame_look
from gr_slpisac.scenario import load_scenario

# Only the newest columns are kept: more than a picture is wide, however long the capture.
_SPECTROGRAM_COLUMNS = 4000
# Fewer frames to a column would give too few velocities to show limbs.
_LEAST_SPECTROGRAM_FRAMES = 32
_RECORDED_START = FrameStart(description="each frame's first sample, as it was recorded")
_SIZES = (
    "{num_antennas} transmit and {num_rx_antennas} receive antennas, {num_symbols} symbols of {num_carriers} + "
    "{cp_length} samples, {sample_rate_hz:.10g} S/s at {carrier_hz:.10g} Hz"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        nargs="*",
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
    parser.add_argument(
        "--max-range-m", type=float, metavar="RANGE", help="report nothing beyond it; a wide band is searched faster"
    )
    parser.add_argument(
        "--cancel-dopplers",
        type=int,
        metavar="N",
        help="also map the last frame's look, with strong echoes cancelled at up to N Doppler shifts",
    )
    parser.add_argument("--micro-doppler-m", type=float, metavar="RANGE", help="draw a spectrogram of this range")
    parser.add_argument(
        "--scenario", metavar="FILE", help="take [radar] from here, and [frame] for another program's SigMF"
    )
    parser.add_argument("--tx-axes", type=options.axes, metavar="AXES", help="default: symbols,samples,antennas")
    parser.add_argument("--rx-axes", type=options.axes, metavar="AXES", help="default: samples,antennas")
    parser.add_argument(
        "--tx",
        nargs="+",
        metavar="FILE[:NAME]",
        help="take the sent frames from this file, or from the raw samples that were played, as `design` named them",
    )
    parser.add_argument(
        "--start-sample", type=float, metavar="N", help="where the frames begin in the capture (default: it is found)"
    )
    parser.add_argument("--repeat-tx", action="store_true", help="they were sent over and over")
    parser.add_argument("--iq", choices=IQ_LAYOUTS, help="where I and Q are in arrays that are not complex")
    parser.add_argument("--rx-antennas", type=int, metavar="N", help="antennas interleaved in a raw file")
    parser.add_argument("--steering", default="", metavar="FILE", help="the arrays' measured steering vectors")
    options.add_set_option(parser, "carrier_hz=24e9")
    output.add_json_flag(parser)


def _sort_files(arguments: argparse.Namespace) -> None:
    """`--tx` takes all names after it. Without a capture before, its own are the first, or NAME_0, NAME_1 and on."""
    if not arguments.capture and arguments.tx:
        names = arguments.tx
        common = common_name(names[0]) if is_raw_file(names[0]) else None
        count = 1
        while common and count < len(names) and user_path(names[count]) == antenna_path(common, count):
            count += 1
        arguments.tx = names[:count]
        arguments.capture = names[count:]
    if not arguments.capture:
        raise InputError("the following arguments are required: CAPTURE (see slpisac radar --help)")


def _open(arguments: argparse.Namespace) -> tuple[Capture | Recording, RadarSettings]:
    # Nothing is designed here, so no method that it names is ever run.
    scenario = load_scenario(arguments.scenario, {"solver.method": "alm-rcg"}) if arguments.scenario else None
    settings = scenario.radar if scenario else RadarSettings()
    given = {name: value for name, value in vars(arguments).items() if name in vars(settings) and value is not None}
    settings = dataclasses.replace(settings, **given)
    paths = arguments.capture
    layout = {name: getattr(arguments, name) for name in ("tx_axes", "rx_axes", "iq", "rx_antennas", "repeat_tx")}
    if is_sigmf(paths[0]) and not arguments.tx:
        if arguments.set or arguments.start_sample is not None or any(layout.values()) or len(paths) > 1:
            raise InputError(
                "--set, --start-sample and the layout are for other files, or for echoes alone with --tx; "
                "a recording's metadata describes it"
            )
        recording = Recording(paths[0], scenario.frame if scenario else None)
        if arguments.steering:
            recording.config = dataclasses.replace(recording.config, steering_file=arguments.steering)
        return recording, settings
    sent = arguments.tx or []
    tx_files = sent if all(map(is_raw_file, sent)) else []
    if len(sent) > 1 and not tx_files:
        raise InputError("several files after --tx must be raw samples, one for each antenna")
    overrides = load_sent_frames(sent[0]) if sent and not tx_files else {}
    overrides |= options.set_values(arguments, SCALARS + POSITIONS + (STREAM_SIZES if tx_files else ()))
    if arguments.start_sample is not None:
        overrides["start_sample"] = arguments.start_sample
    path, name = split_name(paths[0])
    if len(paths) == 1 and name:
        overrides["rx"] = named_array(paths[0], "rx")
        paths = [path]
    capture = load_capture(paths, overrides=overrides, steering_file=arguments.steering, tx_files=tx_files, **layout)
    return capture, settings


def _as_read(arguments: argparse.Namespace, capture: Capture | Recording) -> dict[str, Any]:
    """The sizes and the axis order that were assumed."""
    names = ("num_antennas", "num_rx_antennas", "num_symbols", "num_carriers", "cp_length")
    sizes = {name: getattr(capture.config, name) for name in (*names, "sample_rate_hz", "carrier_hz")}
    if isinstance(capture, Recording):
        return {**sizes, "layout": "channels: the transmit antennas, then the receive antennas"}
    tx_axes = ", ".join(arguments.tx_axes or TX_AXES)
    rx_axes = ", ".join(arguments.rx_axes or RX_AXES)
    return {**sizes, "layout": f"tx ({tx_axes}), rx ({rx_axes})"}


@dataclasses.dataclass
class _Results:
    """What a pass over a capture has given so far."""

    num_intervals: int = 0
    num_detections: int = 0
    bursts: BurstCounts = dataclasses.field(default_factory=BurstCounts)
    latest: Estimate | None = None
    tracks: list[Track] = dataclasses.field(default_factory=list)
    spectrogram_columns: deque[Array] = dataclasses.field(default_factory=lambda: deque(maxlen=_SPECTROGRAM_COLUMNS))
    last_tx: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    last_rx: Array = dataclasses.field(default_factory=lambda: np.zeros(0))


def _process(
    capture: Capture | Recording, settings: RadarSettings, spectrogram: MicroDoppler | None, logs: list[DetectionLog]
) -> _Results:
    config = capture.config
    integrator = Integrator(config, settings, capture.period_samples)
    tracker = Tracker.for_frames(config, settings.interval_s(capture.period_samples / config.sample_rate_hz))
    results = _Results()

    def take(estimates: Iterable[Estimate]) -> None:
        for estimate in estimates:
            results.num_intervals += 1
            results.num_detections += len(estimate.detections)
            results.bursts += estimate.bursts
            results.latest = estimate
            results.tracks = tracker.update(estimate.time_s, estimate.detections)
            for log in logs:
                log.write(estimate.time_s, estimate.detections)

    for tx, rx, time in capture.frames():
        results.last_tx = tx
        results.last_rx = rx
        if spectrogram:
            results.spectrogram_columns.extend(spectrogram.add(tx, rx, time))
        take(integrator.add(tx, rx, time))
    take(integrator.flush())
    return results


@contextlib.contextmanager
def _open_logs(paths: list[Path]) -> Iterator[list[DetectionLog]]:
    """Logs that take their names only if all goes well."""
    with contextlib.ExitStack() as stack:
        logs = []
        for path in paths:
            scratch = stack.enter_context(atomic_path(path))
            logs.append(stack.enter_context(contextlib.closing(DetectionLog(scratch))))
        yield logs


def _print_report(report: dict[str, Any]) -> None:
    frames = str(report["frames"])
    if report["intervals"] > 1:
        frames += f", in {report['intervals']} intervals; the targets are those of the last"
    rows = {"Capture": _SIZES.format(**report["read_as"]), "Read as": report["read_as"]["layout"], "Frames": frames}
    zero = report["range_zero"]
    rows["Range 0"] = zero["description"]
    if zero["source"] != FIRST_SAMPLE:
        rows["Range 0"] += f"; the frames begin at sample {zero['start_sample']:.2f}"
    rows |= output.burst_rows(report) | output.detection_rows(report["detections"])
    if "map_detections" in report:
        for name, text in output.detection_rows(report["map_detections"]).items():
            rows[f"Map {name.lower()}"] = text
    output.print_rows({**rows, "Written": ", ".join(map(str, report["files"]))})


def run(arguments: argparse.Namespace) -> int:
    _sort_files(arguments)
    capture, settings = _open(arguments)
    start = capture.start if isinstance(capture, Capture) else _RECORDED_START
    settings.check_frame(capture.config)
    spectrogram = None
    if arguments.micro_doppler_m is not None:
        length = max(settings.integrate_frames, _LEAST_SPECTROGRAM_FRAMES)
        spectrogram = MicroDoppler(
            capture.config, arguments.micro_doppler_m, capture.look_angle_deg, length, capture.period_samples
        )
    folder = arguments.out
    if not folder and (spectrogram or not arguments.json):
        folder = Path("out")

    files = [folder / "detections.csv", folder / "detections.jsonl"] if folder else []
    with _open_logs(files) as logs:
        results = _process(capture, settings, spectrogram, logs)
        if results.latest is None:
            raise InputError(
                f"{arguments.capture[0]} has {len(capture)} frames, "
                f"too few usable ones for an interval of {settings.integrate_frames}"
            )
        if start.is_in_doubt and not results.num_detections:
            raise InputError(
                f"the sent frames are found nowhere in {arguments.capture[0]}; check tx and cp_length, or say where "
                "they begin with --start-sample"
            )
        if spectrogram and not results.spectrogram_columns:
            raise InputError(
                f"a spectrogram needs {spectrogram.length} frames, and {arguments.capture[0]} has {len(capture)}"
            )
    report = {
        "frames": len(capture),
        "intervals": results.num_intervals,
        **results.bursts.fields(),
        "read_as": _as_read(arguments, capture),
        "range_zero": {"start_sample": start.start_sample, "source": start.source, "description": start.description},
        "detections": [vars(each) for each in results.latest.detections],
        "tracks": [vars(each) for each in results.tracks],
        "files": files,
    }
    if settings.cancel_dopplers:
        radar_map, map_detections = frame_look(
            capture.config, settings, results.last_tx, results.last_rx, capture.look_angle_deg
        )
        report["map_detections"] = [vars(each) for each in map_detections]

    if folder:
        from gr_slpisac import plots

        files.append(folder / "maps.png")
        plots.draw_radar_maps(files[-1], results.latest, settings.max_range_m)
        if spectrogram:
            files.append(folder / "micro_doppler.png")
            plots.draw_spectrogram(files[-1], spectrogram, list(results.spectrogram_columns))
        if settings.cancel_dopplers:
            files.append(folder / "cancelled.png")
            title = f"The last frame at {capture.look_angle_deg:g}\N{DEGREE SIGN}, with strong echoes cancelled"
            plots.draw_look_map(files[-1], title, radar_map, map_detections)
    if arguments.json:
        output.print_json(report)
    else:
        _print_report(report)
    return 0
