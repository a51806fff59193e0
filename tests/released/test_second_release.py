"""What commit e4433ba wrote or was given, opened through the paths that it released.

files/e4433ba/results.json holds what each of `READERS` returned when that commit ran it.
"""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import load_frames, load_problem, received_symbols
from gr_slpisac.link import Receiver, Terminal, decode_report
from gr_slpisac.radar import Recording, estimate_frame
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.waveform import Calibration, FrameConfig
from support import compile_flowgraph, python

FILES = Path(__file__).parent / "files" / "e4433ba"


def digest(values):
    """An array's shape, and a weighted sum that changes with any of its values or their order."""
    values = np.asarray(values, complex)
    weights = np.exp(1j * np.arange(values.size) ** 1.5)
    total = weights @ values.ravel()
    return {"shape": values.shape, "sum": [total.real, total.imag]}


def scenario():
    return load_scenario(FILES / "scenario.toml")


def read_scenario():
    return dataclasses.asdict(scenario())


def read_problem():
    problem = load_problem(FILES / "problem.npz")
    by_user = ("psk_order", "qam_order", "snr_target_db", "noise_power_w", "channel_error_db")
    for_radar = ("illumination_w", "target_angle_deg", "zone_bins", "sector_deg")
    values = {name: np.ravel(getattr(problem, name)).tolist() for name in by_user + for_radar}
    return {**values, "channel": digest(problem.channel), "symbols": digest(problem.symbols)}


def read_frames():
    problem = load_problem(FILES / "problem.npz")
    frames = load_frames(FILES / "frames.npz", problem.frame_shape)
    return {"samples": digest(frames), "received": digest(received_symbols(problem, frames))}


def read_recording():
    recording = Recording(FILES / "recording")
    tx, rx, times = zip(*recording.frames(), strict=True)
    detections = estimate_frame(recording.config, tx[-1], rx[-1]).detections
    target = max((each for each in detections if each.range_m > 30), key=lambda each: each.snr_db)
    return {
        "frame": dataclasses.asdict(recording.config),
        "look_angle_deg": recording.look_angle_deg,
        "times": [int(time) for time in times],
        "tx": digest(tx),
        "rx": digest(rx),
        # In whole steps, since a better estimator may move it a little.
        "target": [10 * round(target.range_m / 10), 4 * round(target.angle_deg / 4)],
    }


def read_calibration():
    calibration = Calibration.load(FILES / "calibration.json")
    assert calibration.room is not None
    return dataclasses.asdict(calibration)


def read_steering():
    config = FrameConfig(num_antennas=4, num_rx_antennas=2, steering_file=str(FILES / "steering.npz"))
    between_measured_deg = np.array([-52.5, 1.0, 33.0])
    return [digest(array.steering(between_measured_deg)) for array in (config.tx_array, config.rx_array)]


def read_channel_log():
    measured = MeasuredChannel(scenario().frame, str(FILES / "channel.npz"))
    taps = [measured.taps(0, time_s) for time_s in (0, 0.001, 0.0025)]
    return {"misfit_db": measured.misfit_db, "taps": digest(taps)}


def read_report():
    report = decode_report(scenario().frame, (FILES / "report.bin").read_bytes())
    fields = ("user", "sequence", "noise_power", "error_power", "decoded", "undisturbed")
    return {**{name: getattr(report, name) for name in fields}, "channel": digest(report.channel)}


def read_air():
    settings = scenario()
    samples = np.fromfile(FILES / "air.sc16", "<i2").astype(np.float32).view(np.complex64) / 2**15
    terminal = Terminal(settings.frame, 0, settings.link, ConvolutionalCode)
    frames = list(Receiver(settings.frame, 0).push(samples))
    packets = [packet for frame in frames for packet in terminal.receive(frame)[0]]
    return {
        "frame_numbers": [frame.report.sequence for frame in frames],
        "payloads": [packet.payload.hex() for packet in packets],
    }


READERS = [
    read_scenario,
    read_problem,
    read_frames,
    read_recording,
    read_calibration,
    read_steering,
    read_channel_log,
    read_report,
    read_air,
]


def assert_as_it_was(now, was, where):
    """Keys may have been added since."""
    if isinstance(was, dict):
        for key in was:
            assert_as_it_was(now[key], was[key], f"{where}.{key}")
    elif isinstance(was, list):
        assert len(now) == len(was), where
        for index, value in enumerate(was):
            assert_as_it_was(now[index], value, f"{where}[{index}]")
    elif isinstance(was, float):
        assert now == pytest.approx(was, rel=1e-4, abs=0), where
    else:
        assert now == was, where


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.__name__)
def test_a_file_gives_what_it_gave_then(reader):
    was = json.loads((FILES / "results.json").read_text())[reader.__name__]
    assert_as_it_was(reader(), was, reader.__name__)


@pytest.mark.timeout(120)
def test_a_generated_flowgraph_compiles_and_finds_the_same_targets(tmp_path):
    printed = python(compile_flowgraph(FILES / "loopback.grc", tmp_path), "--frames", 4).stdout.splitlines()
    was = json.loads((FILES / "results.json").read_text())["flowgraph"]
    assert [line for line in printed if line.startswith(("Frames", "Symbol", "Target"))] == was
