"""What a lab's users see and keep."""

import itertools
import threading

import numpy as np
import pytest
from scipy.io import loadmat

from block_rigs import CONFIG, Rig, echoes, qt_application
from gr_slpisac import blocks as slp
from gr_slpisac.blocks.core.messages import to_message
from gr_slpisac.radar import RadarSettings
from gr_slpisac.radar.integration import Interval
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import assemble_frames
from support import SCENARIOS, TIMEOUT_S, slpisac, slpisac_json, wait_for

LAB = SCENARIOS / "lab.toml"


def test_frames_go_on_being_integrated_while_the_search_is_busy(monkeypatch):
    rig = Rig(slp.TargetEstimator(CONFIG, RadarSettings(integrate_frames=4, max_load=0.5), 4000), echoes())
    release, search = threading.Event(), Interval.search
    monkeypatch.setattr(Interval, "search", lambda interval: release.wait(TIMEOUT_S) and search(interval))
    with slp.running(rig.flowgraph, TIMEOUT_S):
        wait_for(lambda: rig.block.frames_done == 12, "all frames")
        release.set()
    assert (rig.block.intervals, rig.block.intervals_skipped, rig.block.frames_skipped) == (1, 3, 0)


@pytest.mark.parametrize("kind", [slp.RadarDisplay, slp.TopViewDisplay])
def test_the_labels_of_tracks_at_one_place_do_not_overlap(kind):
    application, block = qt_application(), kind(max_range_m=20)
    block.widget.show()
    application.processEvents()
    track = {"range_m": 8.0, "velocity_mps": 0.5, "angle_deg": 10.0, "snr_db": 30.0}
    block.newest["tracks"] = to_message({"time_s": 0.0, "tracks": [{**track, "identity": n} for n in range(6)]})
    block.widget.refresh()
    application.processEvents()
    boxes = [label.textItem.sceneBoundingRect() for label in block.widget.labels]
    block.widget.close()
    assert len(boxes) == 6 and not any(one.intersects(other) for one, other in itertools.combinations(boxes, 2))


def test_a_user_reads_a_recording_and_records_a_channel_that_replays(tmp_path):
    rng, config = np.random.default_rng(0), load_scenario(LAB).frame
    sent = assemble_frames(config, 0.4 * np.exp(2j * np.pi * rng.random((10, 16, 64, 4))))
    taps, gapped = complex_noise(rng, (4, 3)), np.pad(sent, ((0, 0), (0, 0), (7680 - config.frame_length, 0)))
    stream = np.pad(sum(map(np.convolve, taps, gapped.reshape(4, -1))), (0, 3000))
    (stream + complex_noise(rng, stream.shape, 1e-4)).astype(np.complex64).tofile(tmp_path / "air.cf32")
    result = slpisac_json("user", LAB, "--input", tmp_path / "air.cf32", "--record-channel", tmp_path / "h.mat")
    assert result["frames"] == 10
    np.testing.assert_allclose(np.diff(loadmat(tmp_path / "h.mat")["time_us"].ravel()), 1000, atol=0.2)
    one_user = load_scenario(LAB, {"frame.num_users": 1}).frame
    replayed = np.abs(np.fft.fft(MeasuredChannel(one_user, str(tmp_path / "h.mat")).taps(0, 0.005), 64, axis=0))
    found, true = replayed[config.active, 0], np.abs(np.fft.fft(taps, 64).T)[config.active]
    np.testing.assert_allclose(found / found.mean(), true / true.mean(), atol=0.05)
    assert slpisac_json("sense", tmp_path / "h.mat")["strongest"]["level_db"] < -40
    missing = slpisac("user", LAB, "--input", tmp_path / "none.cf32")
    assert missing.returncode == 2 and "none.cf32" in missing.stderr


def test_the_lab_loopback_serves_its_users_and_finds_the_walker():
    # Which rates are tried, and fail, would depend on when each report arrives.
    fixed_rate = "--set=link.adapt_rate=false"
    result = slpisac_json("loopback", LAB, "--frames=200", "--set=radar.integrate_frames=200", fixed_rate)
    assert all(link["delivery"] > 0.9 for link in result["links"]) and result["packets_corrupt"] == 0
    (walker,) = result["moving_targets"]
    assert (walker["range_m"], walker["velocity_mps"]) == (pytest.approx(6, abs=1.5), pytest.approx(1.2, abs=0.4))


def test_a_user_who_hears_nothing_is_named():
    result = slpisac_json("loopback", LAB, "--frames=20", "--set=fading.distances_m=[5,5000]")
    assert result["link_troubles"] == ["user 1 found no frame"] and result["links"][1]["goodput_bps"] == 0
