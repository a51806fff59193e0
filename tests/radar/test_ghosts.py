"""Nothing is reported where nobody is. The echoes are made here, and not by the product's simulator."""

import dataclasses

import numpy as np
import pytest

from gr_slpisac.radar import Detection, RadarSettings, Tracker
from gr_slpisac.radar.integration import FrameSums, Interval
from gr_slpisac.waveform import FrameConfig
from radar.scenes import gauss

LIGHT_MPS = 299_792_458
NARROW = FrameConfig(4, 1, 64, 8, 16, sample_rate_hz=10e6, carrier_hz=5.8e9, num_rx_antennas=4, guard_carriers=(6, 5))
WIDE = dataclasses.replace(NARROW, sample_rate_hz=125e6)
PERIOD_S = 0.006
TIMES_S = (np.arange(32) - 15.5) * PERIOD_S
# Each part's speed over the torso's, and its amplitude.
PARTS = ((1, 1), (1.5, 0.35), (0.5, 0.35), (1.9, 0.15))


def path(config, out_m, back_m, out_deg, back_deg):
    """(frames, carriers, rx antennas, antennas), from (frames,) lengths and angles."""
    frequencies_hz = config.carrier_hz + np.fft.fftfreq(config.num_carriers, 1 / config.sample_rate_hz)
    tx_places = config.antenna_positions_wavelengths or np.arange(config.num_antennas) / 2
    tx, rx = (
        np.exp(-2j * np.pi * np.outer(np.sin(np.radians(angle_deg)), places))
        for angle_deg, places in ((out_deg, tx_places), (back_deg, np.arange(config.num_rx_antennas) / 2))
    )
    turns = np.exp(-2j * np.pi * np.outer(out_m + back_m, frequencies_hz) / LIGHT_MPS)
    return turns[:, :, None, None] * rx[:, None, :, None] * tx[:, None, None]


def walker(config, rng, range_m, velocity_mps, angle_deg, wall_m=None, parts=PARTS, wall_gain=0.4):
    """Its channel, by every way there and back."""
    channel = 0
    for share, amplitude in parts:
        place = (range_m + share * velocity_mps * TIMES_S) * np.exp(1j * np.radians(angle_deg))
        ways = [(place, 1)] + ([(place.conj() + 2j * wall_m, wall_gain)] if wall_m else [])
        gain = amplitude * np.exp(2j * np.pi * rng.random())
        for out, out_gain in ways:
            for back, back_gain in ways:
                angles_deg = np.angle([out, back], deg=True)
                channel = channel + gain * out_gain * back_gain * path(config, abs(out), abs(back), *angles_deg)
    return channel


def found(config, rng, channel, error_deg=1.0, **settings):
    """Behind chains that are off by so much, with leakage."""
    shape = (config.num_rx_antennas, config.num_antennas)
    errors = np.outer(*(np.exp(1j * np.radians(error_deg) * rng.standard_normal(size)) for size in shape))
    sent = 1j ** rng.integers(4, size=(32, config.num_carriers, config.num_antennas, 8)) * config.active[:, None, None]
    heard = (errors * channel + 30 * gauss(rng, *shape)) @ sent + gauss(rng, 32, config.num_carriers, shape[0], 8)
    adjoint = sent.conj().swapaxes(2, 3)
    frames = dict(enumerate(map(FrameSums, heard @ adjoint, sent @ adjoint)))
    settings = RadarSettings(integrate_frames=32, remove_clutter=True, **settings)
    return Interval(config, settings, PERIOD_S, 0.0, frames).search().detections


def is_at(detection, truth, gate=(3, 0.3, 8)):
    return (np.abs(np.subtract((detection.range_m, detection.velocity_mps, detection.angle_deg), truth)) < gate).all()


def test_two_in_single_file_give_no_target_at_a_limbs_velocity_or_a_sidelobes_range():
    misplaced = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        people = [(5, 1.0, 15), (rng.uniform(8, 11), rng.uniform(0.95, 1.05), 15)]
        detections = found(NARROW, rng, 3 * sum(walker(NARROW, rng, *each) for each in people))
        assert detections
        misplaced += sum(not any(is_at(each, truth) for truth in people) for each in detections)
    assert misplaced == 0


def test_two_in_one_bin_who_walk_at_different_speeds_stay_two():
    rng = np.random.default_rng(0)
    people = [(5, 0.7, 15), (9, 1.25, 15)]
    detections = found(NARROW, rng, 3 * sum(walker(NARROW, rng, *each) for each in people))
    assert [any(is_at(each, truth) for each in detections) for truth in people] == [True, True]


def test_the_angle_sidelobe_of_a_part_that_stays_is_no_target_at_anothers_place():
    """In bins of 5 cm, a body's further part is not taken out with it."""
    config = FrameConfig(
        2, 1, 128, 8, 32, sample_rate_hz=3e9, carrier_hz=5.8e9, num_rx_antennas=4, antenna_positions_wavelengths=(0, 2)
    )
    rng = np.random.default_rng(0)
    echoes = [(3, (3.0, 0.2, 7)), (1.5, (3.15, -0.3, -16)), (1.2, (3.0, -0.65, -14))]
    channel = sum(gain * walker(config, rng, *where, parts=[(1, 1)]) for gain, where in echoes)
    assert [round(each.angle_deg) for each in found(config, rng, channel)] == [7, -16]


@pytest.mark.parametrize("velocity_mps", [2.05, 2.1, -2.13])
@pytest.mark.parametrize("seed", range(2))
def test_a_mover_near_the_highest_velocity_is_not_taken_for_drift(seed, velocity_mps):
    rng = np.random.default_rng(seed)
    (only,) = found(NARROW, rng, 3 * walker(NARROW, rng, 5, velocity_mps, 10, parts=[(1, 1)]))
    assert is_at(only, (5, velocity_mps, 10), gate=(0.2, 0.02, 1))


@pytest.mark.parametrize("config", [NARROW, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("seed, wall_m", [(0, 3), (1, -3), (2, 2.5)])
def test_a_walkers_reflections_in_a_wall_are_marked(config, seed, wall_m):
    rng = np.random.default_rng(seed)
    truth = (6, 1.2, 0)
    detections = found(config, rng, walker(config, rng, *truth, wall_m))
    (person,) = (each for each in detections if not each.is_multipath)
    assert is_at(person, truth)
    assert len(detections) > 1


def test_somebody_where_a_mirror_image_would_be_is_a_person():
    rng = np.random.default_rng(0)
    channel = walker(WIDE, rng, 6, 1.2, 0) + 0.2 * walker(WIDE, rng, 8.5, 0.85, 45)
    assert [each.is_multipath for each in found(WIDE, rng, channel)] == [False, False]


def test_somebody_at_a_bounces_range_and_velocity_is_a_person():
    rng = np.random.default_rng(0)
    other = (7.2, 1.02, -35)
    channel = walker(WIDE, rng, 6, 1.2, 0, wall_m=3) + 0.5 * walker(WIDE, rng, *other)
    assert any(is_at(each, other) and not each.is_multipath for each in found(WIDE, rng, channel))


@pytest.mark.parametrize("antennas", [2, 4])
@pytest.mark.parametrize("seed", range(4))
def test_an_uncalibrated_array_does_not_make_a_reflection_of_its_only_walker(antennas, seed):
    config = dataclasses.replace(WIDE, num_antennas=antennas, num_rx_antennas=antennas)
    rng = np.random.default_rng(seed)
    assert not found(config, rng, walker(config, rng, 6, 1.2, 0), error_deg=180)[0].is_multipath


def test_reflections_get_no_tracks():
    tracker = Tracker.for_frames(WIDE, 0.2)
    for step in range(5):
        tracks = tracker.update(0.2 * step, [Detection(6, 0.1, 0, 50), Detection(9, 0.1, 40, 55, is_multipath=True)])
    assert [round(each.range_m) for each in tracks] == [6]


MANY = dataclasses.replace(WIDE, num_carriers=512, cp_length=128, guard_carriers=(48, 41), dc_null=True)


def test_a_largest_range_changes_nothing_within_it():
    people = [(4, 1.1, -20), (17, -0.9, 10), (28, 0.7, 30)]
    results = []
    for max_range_m in (0, 30):
        rng = np.random.default_rng(0)
        channel = 0.1 * sum(walker(MANY, rng, *each) for each in people) + 20 * path(MANY, *np.full((4, 32), 45.0))
        detections = found(MANY, rng, channel, max_range_m=max_range_m)
        results.append(np.array(sorted(dataclasses.astuple(each)[:4] for each in detections)))
    for result in results:
        assert (np.abs(result[:, :3] - people) < (0.1, 0.03, 1)).all()
    assert (results[1][:, 3] > results[0][:, 3] - 1).all()


@pytest.mark.parametrize("config, range_m", [(MANY, 40), (MANY, 83), (MANY, 170), (NARROW, 60)])
def test_a_mover_beyond_the_largest_range_is_not_reported_nearer(config, range_m):
    """The search of 512 subcarriers then spans 77 m."""
    rng = np.random.default_rng(0)
    channel = walker(config, rng, range_m, 1.0, 10) + 0.1 * walker(config, rng, 12, -0.8, -30)
    (only,) = found(config, rng, channel, max_range_m=30)
    assert is_at(only, (12, -0.8, -30))
