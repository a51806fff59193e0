import numpy as np
import pytest
from scipy import special

from gr_slpisac.errors import InputError
from gr_slpisac.sim import (
    ChannelProcess,
    Downlink,
    EchoSimulator,
    Fading,
    Impairments,
    MultipathFilter,
    Scene,
    Target,
    TransmitChains,
)
from gr_slpisac.sim.impairments import quantise
from gr_slpisac.waveform import Chains, FrameConfig, assemble_frames

CONFIG = FrameConfig(sample_rate_hz=1e6)


def random_frames(count, config=CONFIG):
    phases = np.random.default_rng(0).random((count, config.num_symbols, config.num_carriers, config.num_antennas))
    return assemble_frames(config, np.exp(2j * np.pi * phases))


@pytest.mark.parametrize("band_limited", [False, True])
def test_an_echo_follows_the_radar_equation_sample_by_sample(band_limited):
    # Eleven samples is past the prefix, so the echo reaches into the next frame.
    range_m, wavelength_m = 11 * 299_792_458 / 2e6, 299_792_458 / 24e9
    scene, frames = Scene(noise_power_w=0, antenna_gain_db=6, moving=False), random_frames(2)
    heard = (
        EchoSimulator(CONFIG, (Target(range_m, 20, 30, 10),), scene, band_limited=band_limited)
        .receive(frames)
        .reshape(6, -1)
    )
    gain = np.sqrt(10**0.6 * 10**0.6 * wavelength_m**2 * 10 / ((4 * np.pi) ** 3 * range_m**4))
    steering = np.exp(-1j * np.pi * 0.5 * np.arange(6))
    carrier = np.exp(-4j * np.pi * (range_m + 20 * np.arange(1280) / 1e6) / wavelength_m)
    expected = gain * np.outer(steering, np.pad(steering @ frames.reshape(6, -1), (11, 0))[:1280] * carrier)
    np.testing.assert_allclose(heard, expected, atol=1e-4 * gain)


def test_simulators_do_not_depend_on_how_the_stream_is_cut():
    frames, responses = random_frames(5).astype(np.complex64), ChannelProcess(CONFIG, Fading()).responses(0, 5)
    cuts = [slice(0, 2), slice(2, 3), slice(3, 5)]
    whole, pieces = (EchoSimulator(CONFIG, (Target(500, 9, rcs_dbsm=70),), Scene(leakage_db=-80)) for _ in range(2))
    np.testing.assert_allclose(
        np.hstack([pieces.receive(frames[:, cut]) for cut in cuts]), whole.receive(frames), atol=1e-9
    )
    whole, pieces = (MultipathFilter(CONFIG, 1e-10) for _ in range(2))
    parts = [pieces.receive(responses[cut], frames[:, cut]) for cut in cuts]
    np.testing.assert_allclose(np.hstack(parts), whole.receive(responses, frames), atol=1e-9)


def test_the_multipath_filter_is_a_convolution():
    process, frames = ChannelProcess(CONFIG, Fading(hold_frames=0)), random_frames(2)
    heard = MultipathFilter(CONFIG, 0).receive(process.responses(0, 2), frames)
    expected = sum(
        np.convolve(process.taps(0, 0)[:, 1, antenna], frames[antenna].ravel())[:1280] for antenna in range(6)
    )
    np.testing.assert_allclose(heard[1].ravel(), expected, atol=1e-9)


def test_fading_has_the_path_loss_and_clarkes_correlation():
    process = ChannelProcess(CONFIG, Fading(distances_m=(10, 20, 40, 80), hold_frames=1, doppler_hz=50))
    now, later = (np.array([process.taps(frame, time_s) for frame in range(300)]) for time_s in (0, 0.004))
    power = np.mean(np.sum(np.abs(now) ** 2, axis=1), axis=(0, 2))
    np.testing.assert_allclose(power, 1e-3 * np.array([10, 20, 40, 80]) ** -2.6, rtol=0.06)
    assert (np.vdot(now, later) / np.vdot(now, now)).real == pytest.approx(special.j0(2 * np.pi * 50 * 0.004), abs=0.03)


def test_a_link_keeps_its_draw_unless_told_otherwise():
    for config, is_kept in ((CONFIG, False), (FrameConfig(layout="link"), True)):
        assert np.array_equal(*ChannelProcess(config, Fading()).responses(0, 2)) == is_kept


def test_a_measured_channel_is_replayed_by_its_clock(tmp_path):
    config = FrameConfig(
        num_antennas=2, num_users=1, num_carriers=64, cp_length=16, guard_carriers=(4, 3), dc_null=True
    )
    tones = np.r_[-28:0, 1:29]
    shape = 1 + 0.5 * np.exp(-2j * np.pi * tones * 1.4 / 64)
    np.savez(
        tmp_path / "h.npz", channel=np.multiply.outer([1, 2], shape)[..., None, None] * [1, 1j], time_us=[100, 1100]
    )
    process = ChannelProcess(config, Fading(distances_m=(1,), path_loss_db=0, file=str(tmp_path / "h.npz")))
    first, second, again = (
        np.fft.fft(process.taps(0, time_s), 64, axis=0)[tones, 0] for time_s in (0.9e-3, 1.1e-3, 2.1e-3)
    )
    np.testing.assert_allclose(
        np.abs(first[:, 0]), np.abs(shape) / np.sqrt(2.5 * np.mean(np.abs(shape) ** 2)), atol=0.02
    )
    np.testing.assert_allclose([second, again, first[:, ::-1] * [-1j, 1j]], [2 * first, first, first], atol=1e-9)
    with pytest.raises(InputError, match=r"shape \(2, 56, 1, 2\); expected"):
        ChannelProcess(CONFIG, Fading(file=str(tmp_path / "h.npz")))


def test_a_user_hears_a_tone_through_its_own_clock_and_oscillator():
    config = FrameConfig(num_antennas=1, num_users=1)
    flaws = Impairments(frequency_offset_carriers=(0.4,), clock_offset_ppm=(500,), delay_samples=(10.5,))
    downlink = Downlink(config, Fading(num_taps=1, hold_frames=0), flaws, noise_power_w=1e-10)
    downlink.send(0, 3 * np.exp(2j * np.pi * 0.1 * np.arange(4000))[None])
    heard = downlink.read(0, 4000)
    assert len(heard) == 4002 and np.abs(heard[:40]).max() < 0.1 * np.abs(heard[200])
    steady = heard[200:3900] * np.exp(-2j * np.pi * (0.1 / 1.0005 + 0.4 / 32) * np.arange(200, 3900))
    assert np.abs(steady.mean()) > 0.99 * np.sqrt(np.mean(np.abs(steady) ** 2))


def test_phase_noise_and_dc_offset_have_their_levels():
    config = FrameConfig(num_antennas=1, num_users=1, sample_rate_hz=1e6)
    downlink = Downlink(
        config, Fading((1,), 1, 0, hold_frames=0), Impairments(phase_noise_hz=100, dc_offset_db=20), 1e-10
    )
    assert abs(downlink.read(0, 5000).mean()) ** 2 == pytest.approx(100 * 1e-6, rel=0.02)
    downlink.send(5000, np.ones((1, 50_000)))
    phase_rad = np.unwrap(np.angle(downlink.read(0, 55_000)[200:]))
    assert np.var(np.diff(phase_rad[::10])) == pytest.approx(2 * np.pi * 100 * 10 / 1e6, rel=0.1)


def test_converters_and_amplifiers_saturate():
    np.testing.assert_allclose(quantise(np.array([2 - 0.30001j]), 16), [1 - 9830j / 32767], rtol=1e-6)
    radiated = TransmitChains(Chains((6.0206,), (90,), (0,)), 0.5, saturation_db=0).radiate(np.full((1, 400), 0.5 + 0j))
    assert radiated[0, 200] == pytest.approx(2j * 0.5 / 2**0.25, abs=0.005)


def test_each_user_has_its_own_noise():
    def heard_w(noise_power_w):
        downlink = Downlink(CONFIG, Fading(distances_m=(5,) * 4), Impairments(), noise_power_w)
        downlink.send(0, random_frames(1)[:, 0])
        return np.array([np.mean(np.abs(downlink.read(user, 700)) ** 2) for user in range(4)])

    # A user's gain puts its noise at one level.
    np.testing.assert_allclose(heard_w(1e-10) / heard_w((1e-10, 4e-10, 1e-9, 1e-10)), [1, 4, 10, 1], rtol=0.01)


def test_a_scenes_antennas_are_uncalibrated_within_its_bounds():
    scenes = (Scene(0), Scene(0, antenna_error_db=2, antenna_error_deg=30))
    exact, flawed = (EchoSimulator(CONFIG, (Target(300),), each).receive(random_frames(1))[:, 0, 50] for each in scenes)
    errors = flawed / exact
    assert (
        0.5 < np.ptp(20 * np.log10(np.abs(errors))) <= 4 and 10 < np.ptp(np.angle(errors / errors[0], deg=True)) <= 60
    )
