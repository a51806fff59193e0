"""People, and no ghosts, at default settings. The echoes are made here, and not by the product's simulator."""

import numpy as np
import pytest

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import StaticRoom
from gr_slpisac.design import DesignGoal, Problem, SolverOptions, design_frames
from gr_slpisac.radar import Detection, Integrator, RadarSettings, Tracker, estimate_frame
from gr_slpisac.radar.maps.passive import PassiveRadar
from gr_slpisac.radio.correction import Correction
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Chains, FrameConfig, assemble_frames, random_psk_symbols
from gr_slpisac.waveform.delay import DELAY_MARGIN
from support import SHARED, needs_shared, python, slpisac, slpisac_json

CONFIG = FrameConfig(
    4, 1, 64, 8, 16, sample_rate_hz=10e6, carrier_hz=5.8e9, num_rx_antennas=4, guard_carriers=(6, 5), dc_null=True
)
TONES = np.fft.fftfreq(64, 1 / 64)
# Each part's velocity over the torso's, and its level in dB.
PARTS = ((1, 5), (1.8, -5), (0.3, -5))


def path(range_m, angle_deg, level_db):
    """(carriers, antennas, rx antennas)."""
    steering = np.exp(-1j * np.pi * np.arange(4) * np.sin(np.radians(angle_deg)))
    turns = np.exp(-4j * np.pi * range_m / 299_792_458 * (5.8e9 + TONES * 10e6 / 64))
    return 10 ** (level_db / 20) * turns[:, None, None] * np.outer(steering, steering)


def burst(rng, channel):
    """What was sent and what was heard, with noise of power 1."""
    spectra = 1j ** rng.integers(4, size=(8, 64, 4)) * CONFIG.active[:, None]
    both = (spectra, np.einsum("mnt,ntr->mnr", spectra, channel))
    tx, rx = (assemble_frames(CONFIG, np.fft.ifft(each, axis=1, norm="ortho")[None])[:, 0] for each in both)
    return tx, rx + complex_noise(rng, rx.shape)


def places(detections):
    return np.array(sorted((each.range_m, each.velocity_mps, each.angle_deg) for each in detections)).reshape(-1, 3)


def room(seed, walkers, frames=64, jitter_deg=0.5, wander_deg=0.0, chain_deg=0.0, period_ms=3, parts=PARTS, **settings):
    rng = np.random.default_rng(seed)
    static = complex_noise(rng, (4, 4), 1e4) + sum(path(*rng.uniform([2, -70, 5], [20, 70, 25])) for _ in range(12))
    errors = (
        np.outer(*np.exp(1j * np.radians(rng.standard_normal((2, 4))))) * (1 - 0.1 * (TONES / 26) ** 2)[:, None, None]
    )
    period = period_ms * 10_000
    integrator = Integrator(CONFIG, RadarSettings(integrate_frames=frames, remove_clutter=True, **settings), period)
    chains = np.exp(1j * np.radians(chain_deg * np.random.default_rng([seed, 2]).standard_normal((frames, 4, 1))))
    wander = wander_deg * np.cumsum(np.random.default_rng([seed, 1]).standard_normal(frames)) / np.sqrt(frames)
    for frame in range(frames):
        time_s, channel = (frame - frames / 2) * period_ms / 1e3, static.copy()
        for range_m, velocity_mps, angle_deg in walkers:
            for share, level_db in parts:
                channel += path(range_m + share * (0.05 + velocity_mps * time_s), angle_deg, level_db)
        tx, rx = burst(
            rng, channel * errors * np.exp(1j * np.radians(jitter_deg * rng.standard_normal() + wander[frame]))
        )
        estimates = integrator.add(tx, rx * chains[frame] + 3, frame * period)
    return places(estimates[0].detections)


@pytest.mark.parametrize("seed, jitter_deg, wander_deg", [(0, 0, 0), (1, 0.1, 0), (2, 2, 0), (3, 0, 2), (4, 1, 20)])
def test_an_empty_room_is_empty(seed, jitter_deg, wander_deg):
    assert len(room(seed, [], jitter_deg=jitter_deg, wander_deg=wander_deg)) == 0


@pytest.mark.parametrize("seed", range(2))
def test_phase_noise_of_each_chain_is_no_target(seed):
    assert len(room(seed, [], chain_deg=4)) == 0


@pytest.mark.parametrize("seed", range(4))
def test_following_the_chains_drift_makes_no_ghost_of_the_leakage(seed):
    rng, channels, ideal = np.random.default_rng(seed), (0, 1, 2, 3), Chains.ideal(4)
    leakage, rates_deg = complex_noise(rng, (4, 4), 1e4), rng.uniform(-0.15, 0.15, (2, 4))
    stored = StaticRoom((-0.5, 0.5), *(np.outer(each.T, [1, 1]).tolist() for each in (leakage.real, leakage.imag)))
    correction = Correction(CONFIG, Calibration(10e6, 5.8e9, channels, channels, 0, ideal, ideal, None, stored, 0.1))
    integrator, found = Integrator(CONFIG, RadarSettings(integrate_frames=40, remove_clutter=True), 50_000), []
    for frame in range(200):
        time_s = frame * 0.005
        swing_m = 0.05 + 1.2 * (frame % 40 - 20) * 0.005
        walker = sum(path(6 + 1.2 * time_s + (share - 1) * swing_m, 10, level_db + 5) for share, level_db in PARTS)
        tx, rx = burst(rng, (leakage + walker) * np.outer(*np.exp(1j * np.radians(rates_deg * min(frame, 50)))))
        heard = np.pad(rx, ((0, 0), (DELAY_MARGIN, DELAY_MARGIN)))
        (tx,), (rx,), _ = correction.apply(tx[None].astype(np.complex64), heard[None].astype(np.complex64), [time_s])
        found += [places(each.detections) for each in integrator.add(tx, rx[:, : tx.shape[1]], frame * 50_000)]
    assert [len(each) for each in found] == [1] * 5 and correction.state == "trusted"
    assert (np.abs(found[-1] - [7.1, 1.2, 10]) < [1, 0.15, 0.5]).all()


def test_limbs_that_fill_every_velocity_do_not_hide_their_torso():
    parts = [(1, 5), *((share, -8) for share in np.linspace(-0.3, 2.3, 27) if abs(share - 1) > 0.15)]
    found = room(0, [(6, 1.4, 20)], frames=32, period_ms=7, parts=parts)
    assert found.shape == (1, 3) and (np.abs(found - [6, 1.4, 20]) < [1, 0.15, 3]).all()


def test_two_people_who_pass_each_other_are_two():
    np.testing.assert_allclose(room(0, [(7, 1.2, 10), (8.3, -1.2, 10)])[:, 1], [1.2, -1.2], atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_each_person_is_one_detection(seed):
    walkers = [(5, 1.1, -30), (8, -0.9, 15), (11, 1.4, 45)][: seed + 1]
    found = room(seed, walkers)
    assert found.shape == (len(walkers), 3) and (np.abs(found - walkers) < [1, 0.15, 3]).all()


@pytest.mark.slow
def test_the_false_alarm_setting_means_what_it_says():
    count = sum(len(room(seed, [], false_alarm_probability=1e-4, max_targets=50)) for seed in range(6))
    assert 0.1 < count / (6 * 1e-4 * 64 * 64 * 7) < 10


@pytest.mark.parametrize("leakage_db, dc", [(30, 0), (50, 0), (-99, 30)])
def test_leakage_and_dc_do_not_blind_a_single_frame(leakage_db, dc):
    rng = np.random.default_rng(0)
    tx, rx = burst(rng, complex_noise(rng, (4, 4), 10 ** (leakage_db / 10)) + path(70, 20, -10))
    found = places(estimate_frame(CONFIG, tx, rx + dc).detections)
    assert found.shape == (1, 3) and (np.abs(found[0, ::2] - [70, 20]) < 1.5).all()


@pytest.mark.parametrize("droop_db", [0, 0.5, 2])
def test_a_strong_echo_has_no_companions_and_hides_no_weak_target(droop_db):
    droop = 10 ** (-droop_db * (TONES / 26) ** 2 / 20)[:, None, None]
    tx, rx = burst(np.random.default_rng(1), (path(40, -10, 30) + path(140, 25, -10)) * droop)
    found = places(estimate_frame(CONFIG, tx, rx).detections)
    assert found.shape == (2, 3) and (np.abs(found[:, ::2] - [(40, -10), (140, 25)]) < 1.5).all()


@pytest.mark.parametrize("objective", ["margin", "error-rate"])
def test_a_frame_for_nobody_varies_from_symbol_to_symbol(objective):
    symbols = random_psk_symbols(np.random.default_rng(0), 4, (1, 8, 64, 1))
    problem = Problem.for_frames(CONFIG, DesignGoal(), np.zeros((64, 1, 4)), symbols, served=np.array([False]))
    samples = design_frames(problem, SolverOptions(objective=objective, isl_db=-40, leakage_db=-25)).samples[0]
    off_beam = samples @ CONFIG.tx_array.steering(-40).conj()
    off_beam /= np.linalg.norm(off_beam, axis=1, keepdims=True)
    assert np.abs(off_beam @ off_beam.conj().T - np.eye(8)).max() < 0.6


def test_a_walker_who_turns_back_keeps_one_track():
    tracker, identities = Tracker.for_frames(CONFIG, 0.2), set()
    for step in range(40):
        seen = Detection(10 - 0.24 * abs(step - 20), 1.2 if step < 20 else -1.2, 10, 45)
        identities |= {track.identity for track in tracker.update(0.2 * step, [seen])}
    assert identities == {1}


def user_estimates(count=128):
    """A reflection at -20 dB, 300 ns and +30 Hz, under a card's own gain, phase and timing."""
    rng, tones = np.random.default_rng(0), np.array([*range(-28, 0), *range(1, 29)])
    times_s = 0.004 * (np.arange(count) + rng.uniform(-0.2, 0.2, count))

    def delayed(delay_s):
        return np.exp(-2j * np.pi * np.multiply.outer(delay_s, tones) * 312.5e3)

    channel = 1 + 0.4 * delayed(500e-9) + 0.1 * np.outer(np.exp(60j * np.pi * times_s), delayed(300e-9))
    own = delayed(rng.uniform(-1e-7, 3e-7, count)) * complex_noise(rng, (count, 1)) ** 0.3
    return (channel * own + complex_noise(rng, channel.shape, 1e-4))[..., None], times_s, tones


def test_a_user_senses_against_the_direct_path_whatever_its_clock_does():
    channel, times_s, tones = user_estimates()
    found = PassiveRadar(tones, 312.5e3).delay_doppler(channel, times_s)
    row, column = np.unravel_index(found.power.argmax(), found.power.shape)
    assert (found.dopplers_hz[row], 1e9 * found.delays_s[column]) == (
        pytest.approx(30, abs=2),
        pytest.approx(300, abs=15),
    )
    assert 10 * np.log10(found.power.max()) == pytest.approx(-21, abs=2)


def test_steps_of_each_antennas_gain_are_no_motion_and_motion_near_the_direct_path_is():
    channel, times_s, tones = user_estimates()
    radar, steps = PassiveRadar(tones, 312.5e3), 10 ** (np.random.default_rng(1).integers(-4, 5, (128, 1, 3)) / 20)
    near = 1 + 0.2 * np.exp(-100j * np.pi * times_s)[:, None, None] * [1, 1j, -1]
    for gains, doppler_hz in ((steps, 30), (near, -50)):
        found = radar.delay_doppler(channel * gains, times_s)
        assert found.dopplers_hz[found.power.max(axis=1).argmax()] == pytest.approx(doppler_hz, abs=2)


def test_the_sense_command(tmp_path):
    channel, times_s, _ = user_estimates()
    np.savez(tmp_path / "c.npz", channel=channel[..., None], time_us=1e6 * times_s)
    strongest = slpisac_json("sense", tmp_path / "c.npz", "--out", tmp_path)["strongest"]
    assert strongest["doppler_hz"] == pytest.approx(30, abs=4) and (tmp_path / "sensing.png").stat().st_size > 10_000
    np.savez(tmp_path / "c.npz", channel=channel[..., None])
    refused = slpisac("sense", tmp_path / "c.npz")
    assert refused.returncode == 2 and "period_us" in refused.stderr


@needs_shared
@pytest.mark.parametrize(
    "script, cases",
    [
        ("radar_cases", []),
        ("radar_room", []),
        ("radar_room", ["room(seed=20, walkers=0, wander_deg=2, leakage_db=-30, **ERRORS)"]),
        ("receiver_cases", []),
    ],
)
@pytest.mark.slow
def test_the_independent_cases(script, cases):
    done = python("-B", SHARED / "lab" / f"{script}.py", *cases)
    assert done.returncode == 0, done.stdout
