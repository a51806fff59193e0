import csv
import errno
import json
import os
from unittest import mock

import numpy as np
import pytest
import sigmf

from gr_slpisac.errors import InputError
from gr_slpisac.radar import Detection, DetectionLog, Recording, RecordingWriter
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(num_antennas=2, num_rx_antennas=1, guard_carriers=(2, 1))
STREAMS = complex_noise(np.random.default_rng(0), (3, 4, 640), 0.01)
TIMES = [2**55 + 1000 * slot for slot in (0, 1, 3, 4)]
TEXT = 'Hall "B" = 5 \N{MICRO SIGN}s\n<b>'


@pytest.fixture
def name(tmp_path):
    writer = RecordingWriter(tmp_path / "run.1", CONFIG, 1000, description=TEXT)
    writer.write(list(STREAMS), TIMES)
    writer.close()
    return tmp_path / "run.1"


def test_a_recording_is_valid_sigmf_and_reads_back(name):
    theirs = sigmf.fromfile(f"{name}.sigmf-meta")
    theirs.validate()
    assert theirs.get_global_field("core:description") == TEXT
    np.testing.assert_array_equal(theirs.read_samples().T.reshape(STREAMS.shape), STREAMS)
    recording = Recording(name)
    assert (recording.config, recording.period_samples) == (CONFIG, 1000)
    assert [time for _, _, time in recording.frames()] == TIMES
    np.testing.assert_array_equal(recording.read(1, 9)[0], STREAMS[:, 1:])
    with pytest.raises(InputError, match="exists"):
        RecordingWriter(name, CONFIG)


def test_a_recording_cut_short_opens_to_its_last_whole_frame(name):
    os.truncate(f"{name}.sigmf-data", STREAMS.nbytes - 5)
    assert len(list(Recording(name).frames())) == 3
    os.truncate(f"{name}.sigmf-data", 100)
    with pytest.raises(InputError, match="less than one whole frame"):
        Recording(name)


def test_a_recording_larger_than_memory_streams(name):
    name.with_name("run.1.frame-times").unlink()
    os.truncate(f"{name}.sigmf-data", 1 << 40)
    recording = Recording(name)
    assert len(recording) == (1 << 40) // (3 * 640 * 8)
    np.testing.assert_array_equal(next(recording.frames())[0], STREAMS[:2, 0])
    assert recording.read(len(recording) - 1, 1)[1] == [TIMES[3] + 640 * (len(recording) - 4)]


def test_another_programs_16_bit_recording(tmp_path):
    parts = np.moveaxis(STREAMS, 0, -1).copy().view(np.float32)
    np.rint(parts * 32768).astype("<i2").tofile(tmp_path / "x.sigmf-data")
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "ci16_le", "core:num_channels": 3}}))
    np.testing.assert_allclose(Recording(tmp_path / "x.sigmf-meta", CONFIG).read(0, 4)[0], STREAMS, atol=3e-5)
    with pytest.raises(InputError, match="give a scenario"):
        Recording(tmp_path / "x")
    with pytest.raises(InputError, match="3 channels; expected 12"):
        Recording(tmp_path / "x", FrameConfig())


def test_writing_goes_on_after_a_close_and_each_burst_is_a_capture(tmp_path):
    writer = RecordingWriter(tmp_path / "x", CONFIG)
    times = [100, 740, 5220, 5860]
    for part in (slice(0, 1), slice(1, 4)):
        writer.write(list(STREAMS[:, part]), times[part])
        writer.close()
    captures = json.loads((tmp_path / "x.sigmf-meta").read_text())["captures"]
    assert [capture["core:sample_start"] for capture in captures] == [0, 1280]
    (tmp_path / "x.frame-times").unlink()
    samples, read_times = Recording(tmp_path / "x").read(0, 4)
    np.testing.assert_allclose(samples, STREAMS)
    assert np.diff(read_times).tolist() == [640, 4480, 640]


@pytest.mark.parametrize(
    "microseconds, times, period",
    [((0, 20, 30, 50), [0, 2400, 3600, 6000], 1200), ((0, 5, 11, 16), [0, 640, 1280, 1920], 640)],
    ids=["bursts", "rounded dates"],
)
def test_another_programs_dates_give_the_frames_times(tmp_path, microseconds, times, period):
    np.moveaxis(STREAMS, 0, -1).astype("<c8").tofile(tmp_path / "x.sigmf-data")
    captures = [
        {"core:sample_start": 640 * index, "core:datetime": f"2020-01-01T00:00:00.{time:06}Z"}
        for index, time in enumerate(microseconds)
    ]
    fields = {"core:datatype": "cf32_le", "core:num_channels": 3, "core:sample_rate": 120e6}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    recording = Recording(tmp_path / "x", CONFIG)
    assert (recording.read(0, 4)[1], recording.period_samples) == (times, period)


def test_a_first_write_that_fails_leaves_no_files(tmp_path):
    writer = RecordingWriter(tmp_path / "x", CONFIG)
    disk_is_full = mock.patch("numpy.stack", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with disk_is_full, pytest.raises(InputError, match="No space"):
        writer.write(list(STREAMS), TIMES)
    writer.close()
    assert list(tmp_path.iterdir()) == []


def test_a_log_that_is_appended_to_has_one_header(tmp_path):
    for time_s in (1, 2):
        log = DetectionLog(tmp_path / "d.csv", append=True)
        log.write(time_s, [Detection(12.5, -1.0, 0.0, 20.0)])
        log.close()
    assert [line.split(",")[0] for line in (tmp_path / "d.csv").read_text().splitlines()] == ["time_s", "1", "2"]


def test_detections_export_as_csv_and_json_lines(tmp_path):
    for file in ("d.csv", "d.jsonl"):
        log = DetectionLog(tmp_path / file)
        log.write(0.5, [Detection(12.5, -1.0, float("nan"), 20.0)])
        log.close()
    expected = {
        "time_s": 0.5,
        "range_m": 12.5,
        "velocity_mps": -1.0,
        "angle_deg": None,
        "snr_db": 20.0,
        "is_multipath": False,
    }
    assert json.loads((tmp_path / "d.jsonl").read_text()) == expected
    (row,) = csv.DictReader((tmp_path / "d.csv").read_text().splitlines())
    assert {key: float(value) if value else None for key, value in row.items()} == expected


def test_a_reflection_is_marked_in_a_new_log_and_an_older_log_keeps_its_columns(tmp_path):
    (tmp_path / "old.csv").write_text("time_s,range_m,velocity_mps,angle_deg,snr_db\r\n0.1,5,1,2,30\r\n")
    for name in ("new.csv", "old.csv"):
        log = DetectionLog(tmp_path / name, append=True)
        log.write(0.5, [Detection(12.5, -1.0, 40.0, 20.0, is_multipath=True)])
        log.close()
    new, old = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("new.csv", "old.csv"))
    assert new.tolist() == [0.5, 12.5, -1, 40, 20, 1]
    assert old[1].tolist() == [0.5, 12.5, -1, 40, 20]
