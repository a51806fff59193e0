"""Targets in one frame and over many."""

import json
import tracemalloc

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design_frames
from gr_slpisac.errors import InputError
from gr_slpisac.experiments import Runner
from gr_slpisac.experiments.figures import crb
from gr_slpisac.radar import Integrator, MicroDoppler, RadarSettings, estimate_frame, load_capture
from gr_slpisac.sim import EchoSimulator, Scene, Target
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.sim.scene import echo_amplitude, rcs_for_snr_db
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst
from support import SHARED, needs_shared, random_problem

CONFIG = FrameConfig(4, 2, 64, 32, 16, sample_rate_hz=7.68e6, num_rx_antennas=4)
ROOM = FrameConfig(3, 1, 64, 8, 16, sample_rate_hz=20e6, carrier_hz=5.8e9, num_rx_antennas=3, guard_carriers=(6, 5))
SCENE = Scene(moving=False)
PERIOD = 40_000


def designed_frames(config, count):
    sizes = (config.num_antennas, config.num_users, config.num_carriers, config.num_symbols)
    problem = random_problem(0, *sizes, frames=(count,), distance_m=20, active=config.active)
    return assemble_frames(config, design_frames(problem, SolverOptions(isl_db=-30, leakage_db=-25)).samples)


def target_at(config, range_bins, velocity_mps, angle_deg, sample_snr_db):
    range_m = range_bins * config.range_bin_m
    return Target(range_m, velocity_mps, angle_deg, rcs_for_snr_db(config, SCENE, range_m, 8, sample_snr_db))


def assert_found(detections, truth, range_m, velocity_mps, angle_deg=1.5):
    assert len(detections) == len(truth), detections
    for found, wanted in zip(
        *(sorted(each, key=lambda target: target.range_m) for each in (detections, truth)), strict=True
    ):
        assert found.range_m == pytest.approx(wanted.range_m, abs=range_m)
        assert found.velocity_mps == pytest.approx(wanted.velocity_mps, abs=velocity_mps)
        assert found.angle_deg == pytest.approx(wanted.angle_deg, abs=angle_deg)


@pytest.mark.parametrize("band_limited", [False, True])
@pytest.mark.parametrize(
    "places",
    [
        [],
        [(3.5, -47, 10, 26), (6.4, 9, 10, -14)],
        [(2.2, 60, -40, -5), (8.7, -25, 10, -8), (13.4, 100, 35, -8)],
        [(21.3, 30, 10, 20)],
    ],
    ids=["noise", "weak beside strong", "three angles", "past the prefix"],
)
def test_every_target_is_found_and_nothing_else(places, band_limited):
    frames, targets = designed_frames(CONFIG, 1), tuple(target_at(CONFIG, *place) for place in places)
    echoes = EchoSimulator(CONFIG, targets, SCENE, band_limited=band_limited).receive(frames)
    estimate = estimate_frame(CONFIG, frames[:, 0], echoes[:, 0])
    assert_found(estimate.detections, targets, 0.2 * CONFIG.range_bin_m, 0.2 * CONFIG.velocity_bin_mps)
    if targets:
        angles_deg, power = estimate.range_angle()
        row, column = np.unravel_index(power.argmax(), power.shape)
        strongest = estimate.detections[0]
        assert (
            abs(angles_deg[row] - strongest.angle_deg) < 3 and abs(column - strongest.range_m / CONFIG.range_bin_m) < 1
        )


@needs_shared
@pytest.mark.parametrize("name", ["noise_only", "one_target", "three_angles", "weak_beside_strong"])
def test_the_reference_captures(name):
    capture, truth = (
        load_capture(SHARED / "captures" / f"{name}.npz"),
        json.loads((SHARED / "captures" / "truth.json").read_text())[name],
    )
    config, detections = capture.config, estimate_frame(capture.config, *next(capture.frames())[:2]).detections
    targets = [Target(each["range_m"], each["velocity_mps"], each["angle_deg"]) for each in truth]
    assert_found(detections, targets, 0.2 * config.range_bin_m, 0.2 * config.velocity_bin_mps)
    np.testing.assert_allclose(
        [each.snr_db for each in detections], sorted((each["snr_db"] for each in truth), reverse=True), atol=1
    )


def test_errors_stay_near_the_cramer_rao_bound():
    for row in crb.measure(Runner(workers=1), quick=True, seed=0):
        assert row["missed"] == 0
        for name in ("range_rmse_m", "velocity_rmse_mps"):
            assert 0.7 < row[name] / row[f"{name}_bound"] < 1.5


def bursts(targets, count, leakage=0.0, missing=0.0):
    """Frames with gaps, and a leak from each antenna to each, a fraction of a sample long."""
    rng, room = np.random.default_rng(0), EchoSimulator(ROOM, targets, Scene(), band_limited=True)
    coupling = leakage * np.exp(2j * np.pi * rng.random((3, 3)))
    for index, frame in enumerate(designed_frames(ROOM, count).swapaxes(0, 1)):
        air = Timeline(index * PERIOD)
        air.add(air.position - DELAY_MARGIN, coupling @ delay_burst(frame, 0.3))
        for echo in room.echoes(frame[:, None], np.array([air.position])):
            air.add(*echo)
        if index == 0 or rng.random() >= missing:
            yield frame, air.read_onto(complex_noise(rng, frame.shape, SCENE.noise_power_w)), 10**16 + index * PERIOD


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_walker_is_found_under_leakage_60_db_stronger(missing):
    person, wall = target_at(ROOM, 1.1, 1.2, 10, -15), target_at(ROOM, 2.6, 0, -20, 20)
    # Three antennas leak, each with a third of the power.
    leakage = 1000 * echo_amplitude(ROOM, SCENE, person.rcs_dbsm, person.range_m)
    integrator = Integrator(ROOM, RadarSettings(integrate_frames=128, remove_clutter=True), PERIOD)
    estimates = [each for frame in bursts((person, wall), 128, leakage, missing) for each in integrator.add(*frame)]
    (estimate,) = estimates + integrator.flush()
    assert ROOM.velocity_bin_mps > 500
    walked = Target(person.range_m + 1.2 * estimate.time_s, 1.2, 10)
    assert_found(estimate.detections, [walked], 0.15 * ROOM.range_bin_m, 0.02, 3)


def test_long_integration_separates_walkers_in_bounded_memory():
    walkers = (target_at(ROOM, 2, 0.8, 10, -15), target_at(ROOM, 2.3, -1.5, 10, -22))
    integrator, sizes = Integrator(ROOM, RadarSettings(integrate_frames=32), PERIOD), []
    frames = list(bursts(walkers, 32))
    tracemalloc.start()
    for interval in range(6):
        (estimate,) = [
            each for tx, rx, time in frames for each in integrator.add(tx, rx, time + 32 * PERIOD * interval)
        ]
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert_found(estimate.detections, walkers, 0.1 * ROOM.range_bin_m, 0.04, 3)
    assert sizes[-1] < 1.2 * sizes[1]
    with pytest.raises(InputError, match="off the grid"):
        integrator.add(*frames[0][:2], frames[0][2] + 7)


def test_the_spectrogram_shows_only_the_chosen_range():
    near, far = target_at(ROOM, 1, -2, 10, 0), target_at(ROOM, 7, 3, 10, 0)
    spectrogram = MicroDoppler(ROOM, near.range_m, 10, 32, PERIOD)
    columns = [
        column for frame in bursts((near, far), 64, leakage=1e-3, missing=0.1) for column in spectrogram.add(*frame)
    ]
    assert len(columns) >= 4
    np.testing.assert_allclose(spectrogram.velocities_mps[np.argmax(columns, axis=1)], -2, atol=0.21)


def test_each_interval_has_the_time_of_its_middle():
    frames = designed_frames(ROOM, 1)[:, 0]
    integrator = Integrator(ROOM, RadarSettings(integrate_frames=4), PERIOD)
    estimates = [each for slot in range(12) for each in integrator.add(frames, frames, 777 + slot * PERIOD)]
    assert [each.time_s for each in estimates] == pytest.approx(np.array([1.5, 5.5, 9.5]) * PERIOD / 20e6)
