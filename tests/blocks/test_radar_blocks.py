import csv
import json

import numpy as np
import pytest

from flowgraph_support import collect, tag
from gr_slpisac.blocks import (
    DetectionWriter,
    FadingSource,
    FrameRecorder,
    FrameReplay,
    MicroDopplerSpectrogram,
    PeakDetector,
    RadarScene,
    RangeDoppler,
    SlpPrecoder,
    SymbolSource,
    TargetEstimator,
    TargetTracker,
    run_flowgraph,
)  # fmt: skip
from gr_slpisac.blocks.core.messages import ZONE_BINS
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.blocks.core.wiring import feed, ports
from gr_slpisac.errors import BlockError, InputError
from gr_slpisac.radar import RadarSettings, range_doppler_power
from gr_slpisac.scenario import DEMO
from gr_slpisac.sim import Scene
from gr_slpisac.waveform import FrameConfig
from support import TIMEOUT_S, needs_xvfb, python, slpisac_json

CONFIG = DEMO.frame
TARGETS = [(90, 2, 14, 15), (200, -3, -25, 25)]


def live(frames):
    flowgraph, precoder = gr.top_block(), SlpPrecoder(CONFIG, snr_target_db=3)
    scene = RadarScene(CONFIG, TARGETS, Scene(3e-14, 10))
    feed(flowgraph, [*ports(SymbolSource(CONFIG, frames), 4), (FadingSource(CONFIG, DEMO.fading), 0)], precoder)
    feed(flowgraph, ports(precoder, 6), scene)
    return flowgraph, precoder, ports(precoder, 6) + ports(scene, 6)


def estimated(flowgraph, streams, settings):
    estimator = TargetEstimator(CONFIG, settings)
    feed(flowgraph, streams, estimator)
    return estimator, collect(flowgraph, estimator, "detections")


def test_replay_and_the_command_give_the_live_detections(tmp_path):
    name, settings = str(tmp_path / "run"), RadarSettings(integrate_frames=8)
    flowgraph, _, streams = live(24)
    feed(flowgraph, streams, FrameRecorder(CONFIG, name))
    estimator, first = estimated(flowgraph, streams, settings)
    flowgraph.msg_connect(estimator, "detections", DetectionWriter(f"{name}.csv"), "detections")
    run_flowgraph(flowgraph, TIMEOUT_S)
    assert [each["time_s"] for each in first.values] == pytest.approx((8 * np.arange(3) + 3.5) * 640 / 3.84e6)
    found = sorted(
        (each["range_m"], each["velocity_mps"], each["angle_deg"]) for each in first.values[-1]["detections"]
    )
    np.testing.assert_allclose(found, [target[:3] for target in TARGETS], atol=1.5)
    assert len(list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))) == 6

    again = gr.top_block()
    second = estimated(again, ports(FrameReplay(CONFIG, name), 12), settings)[1]
    run_flowgraph(again, TIMEOUT_S)
    assert second.values == first.values
    result = slpisac_json("radar", name, "--integrate-frames", 8, "--out", tmp_path / "out")
    assert result["detections"] == first.values[-1]["detections"] and len(result["tracks"]) == 2
    assert (tmp_path / "out" / "detections.csv").read_text() == (tmp_path / "run.csv").read_text()

    other = gr.top_block()
    feed(other, ports(FrameReplay(FrameConfig(), name), 12), TargetEstimator())
    with pytest.raises(BlockError, match="has sample_rate_hz 3840000"):
        run_flowgraph(other, TIMEOUT_S)


def test_the_tracker_steers_the_precoder_and_the_spectrogram_runs():
    flowgraph, precoder, streams = live(420)
    estimator, tracker = (
        estimated(flowgraph, streams, RadarSettings(integrate_frames=16))[0],
        TargetTracker(CONFIG, 16 * 640 / 3.84e6),
    )
    flowgraph.msg_connect(estimator, "detections", tracker, "detections")
    flowgraph.msg_connect(tracker, "look_angle_deg", precoder, "look_angle_deg")
    spectrogram = MicroDopplerSpectrogram(CONFIG, 90, 14, 64)
    feed(flowgraph, streams, spectrogram)
    columns = collect(flowgraph, spectrogram, "spectrum")
    run_flowgraph(flowgraph, TIMEOUT_S)
    assert precoder.look_angle_deg == pytest.approx(14, abs=0.3) and len(tracker.tracks) == 2
    axis, column = columns.values[-1]
    assert axis["first_velocity_mps"] + column.argmax() * axis["velocity_bin_mps"] == pytest.approx(2, abs=0.4)


def test_the_peak_detector_takes_no_targets_for_a_ridge_in_a_tagged_zone():
    config = FrameConfig(num_symbols=32, num_carriers=64, sample_rate_hz=15.36e6)
    row = np.array([1, 6, 6]) @ np.exp(-2j * np.pi * np.outer([1.1, 4.2, 7.2], config.carrier_indices) / 64)
    echo = row + 0.1 * np.random.default_rng(0).standard_normal((32, 64))
    power = range_doppler_power(config, np.ones((32, 64), complex), echo, window="hann")

    def columns(tags):
        flowgraph = gr.top_block()
        detector = PeakDetector(config, window="hann")
        flowgraph.connect(stock.vector_source_f(power.ravel().tolist(), False, power.size, tags), detector)
        run_flowgraph(flowgraph, TIMEOUT_S)
        return sorted(round(each.range_m / config.range_bin_m) for each in detector.persistent())

    assert columns([tag(0, str(ZONE_BINS), pmt.from_double(6))]) == [1, 4, 7]
    assert columns([]) == [4, 7]


def test_the_range_doppler_block_refuses_a_frame_too_short_to_cancel_in():
    with pytest.raises(InputError, match=r"more than 18 OFDM symbols.*at most 2"):
        RangeDoppler(CONFIG, cancel_dopplers=3)


DISPLAY = """
import json
import numpy as np, pmt
from PyQt5 import QtCore, QtWidgets
from gr_slpisac.blocks import RadarDisplay
from gr_slpisac.blocks.core.messages import detections_message, map_message, to_message
from gr_slpisac.radar import Detection, RangeDopplerMap

application, display = QtWidgets.QApplication([]), RadarDisplay()
widget = display.widget
widget.show()
for row in (2, 13):
    power = np.full((16, 32), 1e-9)
    power[row, 5] = 1
    display._handle_map(map_message(RangeDopplerMap(power, 10.0, 2.0)))
display._handle_report(to_message({"frame": 0, "isl_db": -61.04, "margin_ratio": 1.5}))
found = [Detection(120, 4, 0, 30), Detection(200, 4, 40, 20, is_multipath=True)]
counts = {"bursts_judged": 32, "bursts_mended": 2, "bursts_left_out": 1}
display._handle_detections(detections_message(0.0, found, counts))
widget.refresh()
for _ in range(10):
    application.processEvents()
picture = widget.canvas.grab().toImage()

def pixel(range_m, velocity_mps):
    return widget.canvas.mapFromScene(widget.plot.vb.mapViewToScene(QtCore.QPointF(range_m, velocity_mps)))

places = [(50, 10), (50, -10), (260, 10), (50, -12)]
print(json.dumps({
    "red": [picture.pixelColor(pixel(*place)).red() for place in places],
    "up": pixel(50, 10).y() < pixel(50, -10).y() and pixel(50, 10).x() < pixel(260, 10).x(),
    "dimmed_m": widget.reflections.getData()[0].tolist(),
    "rows": {name: label.text() for name, label in widget.rows.items()},
}))
"""


@needs_xvfb
def test_the_display_draws_only_the_newest_map_on_true_axes():
    done = python("-c", DISPLAY, prefix=["xvfb-run", "-a"])
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert [red > 200 for red in result["red"]] == [True, False, False, False] and result["up"]
    assert result["rows"] == {
        "ISL": "-61.0 dB",
        "Worst margin": "1.50 of required",
        "Detections": "1; reflections: 1",
        "Echoes": "2 mended, 1 left out of the last 32 bursts",
    }
    assert result["dimmed_m"] == [200]
