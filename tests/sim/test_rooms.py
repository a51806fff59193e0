"""Standard channels, measured ones, and walkers."""

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.sim import ChannelProcess, Fading
from gr_slpisac.sim.measured import MeasuredChannel
from gr_slpisac.sim.multipath import MODELS, Profile
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.sim.walker import body_parts, paced
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(4, 2, 64, 4, 16, sample_rate_hz=20e6, guard_carriers=(4, 3), dc_null=True)
INTEL_TONES = [*range(-28, 0, 2), -1, *range(1, 28, 2), 28]


def draws(count=400, **fading):
    return ChannelProcess(CONFIG, Fading((1, 1), path_loss_db=0, **fading)).responses(0, count)[:, CONFIG.active]


@pytest.mark.parametrize("model", MODELS[1:])
def test_a_model_has_its_delay_spread_and_its_power(model):
    profile = Profile.of(model, 1, 10.0, None)
    spread = np.sqrt(np.cov(profile.delays_samples, aweights=profile.powers, ddof=0))
    # TR 38.901's tables are normalised to within about 1%.
    assert spread == pytest.approx(10, rel=0.015)
    assert np.mean(np.abs(draws(model=model)) ** 2) == pytest.approx(1, rel=0.12)


@pytest.mark.parametrize("model, rice_db", [("tdl-d", 13.3), ("tdl-e", 22.0)])
def test_the_first_tap_has_the_standards_k_factor(model, rice_db):
    powers = Profile.of(model, 1, 1.0, None).powers
    assert 10 * np.log10(powers[0] / powers[1]) == pytest.approx(rice_db, abs=0.05)


def test_a_line_of_sight_comes_from_the_users_angle():
    channel = draws(model="exponential", rice_db=6, angles_deg=(30, -50))
    toward = np.exp(1j * np.pi * np.outer(np.sin(np.radians([30, -50])), np.arange(4))) / 4
    share = 10**0.6 / (1 + 10**0.6)
    beam_power = np.mean(np.abs((channel * toward).sum(axis=-1)) ** 2, axis=(0, 1))
    np.testing.assert_allclose(beam_power, share + (1 - share) / 4, rtol=0.08)


def test_a_channel_that_outlasts_the_prefix_warns():
    with pytest.warns(UserWarning, match="outlasts the prefix"):
        draws(1, model="tdl-c", delay_spread_s=300e-9)


def test_a_replay_keeps_even_a_faint_tap(tmp_path):
    taps = complex_noise(np.random.default_rng(0), (4, 2, 4)) * np.array([0.02, 1, 1, 0.02])[:, None, None]
    np.savez(tmp_path / "c.npz", channel=np.fft.fft(taps, 64, axis=0))
    measured = MeasuredChannel(CONFIG, str(tmp_path / "c.npz"))
    replayed = measured.taps(0, 0)
    np.testing.assert_allclose(replayed / np.linalg.norm(replayed), taps / np.linalg.norm(taps), atol=2e-4)
    assert measured.misfit_db < -60


def test_a_replay_takes_any_tones_and_reports_a_poor_fit(tmp_path):
    rng, path = np.random.default_rng(1), str(tmp_path / "c.npz")
    true = np.fft.fft(complex_noise(rng, (3, 2, 4)), 64, axis=0)
    np.savez(path, channel=true[INTEL_TONES])
    replayed = np.fft.fft(MeasuredChannel(CONFIG, path, tones=INTEL_TONES).taps(0, 0), 64, axis=0)
    np.testing.assert_allclose(replayed / np.linalg.norm(replayed), true / np.linalg.norm(true), atol=1e-4)
    with pytest.raises(InputError, match="file_tones"):
        MeasuredChannel(CONFIG, path)
    with pytest.warns(UserWarning, match="miss"):
        MeasuredChannel(CONFIG, path, tones=rng.permutation(INTEL_TONES).tolist())


def test_a_walker_turns_back_and_its_limbs_move_as_fast_as_they_say():
    np.testing.assert_allclose(paced(2.0, 4.0, np.array([1, 3, 5.0])), [[2, 2, 2], [2, -2, 2]])
    times_s = np.linspace(0, 2, 4001)
    parts = body_parts(1.2, times_s)
    assert sum(share for share, *_ in parts) == pytest.approx(1)
    for _, along_m, velocity_mps, _ in parts:
        np.testing.assert_allclose(np.gradient(along_m, times_s)[1:-1], velocity_mps[1:-1], atol=1e-3)
