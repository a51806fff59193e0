import runpy

import numpy as np
import pytest

from gr_slpisac.radar import Detection, Track, Tracker
from gr_slpisac.radar.tracking.kalman import KalmanFilter, Measurement, Motion, measurement_of
from gr_slpisac.radar.tracking.tracker import follow_several
from support import EXAMPLES


def test_identities_survive_a_crossing_misses_and_false_alarms():
    rng, tracker, identities = np.random.default_rng(0), Tracker(1.5, 0.3), {1.5: set(), -1.5: set()}
    for step in range(200):
        time_s = 0.05 * step
        truth = [(20 + velocity * (time_s - 5), velocity, 3 * velocity * (time_s - 5)) for velocity in identities]
        seen = [
            Detection(*(place + 0.06 * rng.standard_normal(3) * [1.5, 0.3, 15]), 20)
            for place in truth
            if rng.random() > 0.2
        ]
        clutter = [Detection(*rng.uniform([0, -5, -60], [50, 5, 60]), 14)] * (rng.random() < 0.3)
        tracks = tracker.update(time_s, list(rng.permutation(seen + clutter)))
        if step > 15:
            assert len(tracks) == 2
            for track, (range_m, velocity_mps, _) in zip(
                sorted(tracks, key=lambda each: -each.velocity_mps), truth, strict=True
            ):
                assert abs(track.range_m - range_m) < 0.3
                identities[velocity_mps].add(track.identity)
    assert sorted(map(len, identities.values())) == [1, 1]
    assert [len(tracker.update(10 + 0.05 * step, [])) for step in range(7)][-1] == 0


@pytest.mark.slow
def test_steering_keeps_the_isl_that_a_fixed_angle_loses():
    isl_on_target_db = runpy.run_path(str(EXAMPLES / "track_and_steer.py"))["isl_on_target_db"]
    assert np.median(isl_on_target_db(steered=True)) < -45
    assert np.median(isl_on_target_db(steered=False)) > -10


def test_without_acceleration_the_filter_is_the_least_squares_line():
    times_s = np.arange(8) * 0.5
    angles_deg = 3 + 2 * times_s + np.random.default_rng(0).standard_normal(8)
    first, *others = (Measurement(np.array([5, 0, angle]), np.ones(3), 20) for angle in angles_deg)
    kalman = KalmanFilter(first, angle_resolution_deg=15)
    for measurement in others:
        kalman.predict(Motion.over(0.5, np.zeros(2)))
        kalman.correct(measurement)
    (rate, last), covariance = np.polyfit(times_s - times_s[-1], angles_deg, 1, cov="unscaled")
    np.testing.assert_allclose(kalman.state[2:], [last, rate], rtol=1e-4)
    np.testing.assert_allclose(kalman.covariance[2:, 2:], covariance[::-1, ::-1], rtol=1e-4)


def test_an_acceleration_moves_a_target_by_half_its_time_squared():
    deviations = np.sqrt(np.diag(Motion.over(3, np.array([2.0, 10.0])).process_noise))
    np.testing.assert_allclose(deviations, [9, 6, 45, 30])


@pytest.mark.parametrize(
    "detection, deviations",
    [
        (Detection(10, 20, 0, 20), [0.12, 0.03, 0.6]),
        (Detection(10, 20, 0, 80), [0.04, 0.01, 0.2]),
        (Detection(10, 1, np.nan, 80), [0.8, 0.2, 4]),
        (Detection(10, 1, 0, 80), np.hypot([0.04, 0.01, 0.2], [0.15, 0.1, 0.8594])),
    ],
    ids=["noise", "hardware", "a map's cell", "a person"],
)
def test_what_limits_a_detections_accuracy(detection, deviations):
    variances = measurement_of(detection, resolutions=np.array([2, 0.5, 10])).variances
    np.testing.assert_allclose(np.sqrt(variances), deviations, rtol=1e-3)


@pytest.mark.parametrize(
    "seen, identities",
    [("xxx...xxx", "..111...2"), ("x.x.x", "....1"), ("xx..xx", "......"), ("xxx..x", "..1111")],
)
def test_a_track_is_confirmed_by_hits_and_ended_by_misses(seen, identities):
    tracker = Tracker(1, 1, confirm_hits=3, max_misses=2)
    shown = ""
    for step, mark in enumerate(seen):
        tracks = tracker.update(0.1 * step, [Detection(10, 0, 5, 30)] if mark == "x" else [])
        shown += "".join(str(track.identity) for track in tracks) or "."
    assert shown == identities


def test_a_track_has_no_angle_until_a_detection_has():
    tracker = Tracker(1, 1, confirm_hits=1)
    (before,) = tracker.update(0, [Detection(10, 0, np.nan, 30)])
    (after,) = tracker.update(0.1, [Detection(10, 0, 40, 25)])
    assert np.isnan([before.angle_deg, before.angle_rate_dps]).all()
    assert (after.identity, after.angle_deg, after.angle_rate_dps, after.snr_db) == (1, 40, 0, 25)


def test_a_slow_detection_elsewhere_is_no_turn_and_leaves_the_track_as_it_was():
    tracks = []
    for stray in ([], [Detection(14, -1, 5, 40)]):
        tracker = Tracker(1, 0.2)
        for step in range(4):
            tracker.update(0.2 * step, [Detection(10 + 0.2 * step, 1, 5, 40)])
        tracker.update(0.8, stray)
        tracks.append(tracker.update(1.0, [Detection(11.1, 1.1, 5, 40)]))
    assert tracks[0] == tracks[1]


def test_each_look_keeps_its_track_and_a_free_one_takes_the_strongest():
    angles_and_snrs = {1: (0, 10), 2: (10, 20), 3: (np.nan, 50), 4: (30, 30)}
    tracks = [Track(identity, 5, 0, angle, 0, snr, 0) for identity, (angle, snr) in angles_and_snrs.items()]
    chosen = follow_several(tracks, [9, 1, None, None])
    assert [track and track.identity for track in chosen] == [4, 1, 2, None]


def test_a_far_detection_does_not_sway_the_assignment_of_a_near_one():
    tracker = Tracker(1, 1, confirm_hits=1)
    tracker.update(0, [Detection(10, 10, 0, 20), Detection(12, 10, 0, 20)])
    tracks = tracker.update(0.001, [Detection(10, 10, 0, 20), Detection(1, 10, 0, 20)])
    assert [(track.identity, track.misses) for track in tracks] == [(1, 0), (2, 1), (3, 0)]
