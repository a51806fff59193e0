import runpy

import numpy as np

from gr_slpisac.radar import Detection, Tracker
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


def test_steering_keeps_the_isl_that_a_fixed_angle_loses():
    isl_on_target_db = runpy.run_path(str(EXAMPLES / "track_and_steer.py"))["isl_on_target_db"]
    assert np.median(isl_on_target_db(steered=True)) < -45
    assert np.median(isl_on_target_db(steered=False)) > -10
