"""The parts of a user's receiver, each on input whose answer is known."""

import dataclasses
import math

import numpy as np
import pytest

from gr_slpisac.link import Receiver
from gr_slpisac.link.phy.interference import ToneNoise, symbol_excess
from gr_slpisac.link.phy.pilots import PilotTracker
from gr_slpisac.link.phy.preamble import PreambleDetector
from gr_slpisac.link.phy.signalling import NumberedSignalling
from gr_slpisac.link.phy.sounding import ChannelTracker, phase_line, prefix_subspace
from gr_slpisac.link.phy.sync import FrameFinder
from gr_slpisac.link.phy.tones import without_tones
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.training import sounding_code, training_sequence
from support import needs_kernel

CONFIG = FrameConfig(2, 1, 64, 8, 16, sample_rate_hz=1e6, guard_carriers=(6, 5), dc_null=True, layout="link")
NUMBERED = dataclasses.replace(CONFIG, link_version=2)
TONES = CONFIG.carrier_indices[CONFIG.active]
CHANNEL = np.exp(-2j * np.pi * np.outer(TONES, [1.5, -3]) / 64) * [1, 0.5j]


def sounding(rng, noise_power, channel=CHANNEL):
    training = np.fft.fft(training_sequence(CONFIG), norm="ortho")[CONFIG.active]
    return sounding_code(2) @ channel.T * training + complex_noise(rng, (2, 52), noise_power)


def error_power(estimate, channel=CHANNEL):
    """Summed over antennas, but for the phase and timing that they share."""
    phases, _ = phase_line(TONES, (estimate * channel.conj()).sum(axis=1))
    return np.sum(np.abs(estimate * np.exp(-1j * phases)[:, None] - channel) ** 2) / 52


def test_the_tracker_knows_the_noise_and_its_own_errors():
    rng, tracker, errors = np.random.default_rng(0), ChannelTracker(CONFIG), []
    for _ in range(100):
        tracker.update(sounding(rng, 0.01))
        errors.append([error_power(tracker.estimate), tracker.estimate_error_power])
    true_error, stated_error = np.mean(errors[20:], axis=0)
    assert tracker.noise_power == pytest.approx(0.01, rel=0.1)
    # Of the noise, the projection keeps its rank out of the 64 dimensions in which the training has its energy.
    assert stated_error == pytest.approx(0.01 * prefix_subspace(CONFIG).shape[1] / 64, rel=0.1)
    assert true_error == pytest.approx(stated_error, rel=0.15)
    assert error_power(tracker.channel) < true_error / 3 and tracker.error_power < stated_error / 3


def test_the_average_follows_a_channel_that_jumps_and_ignores_a_common_phase_and_timing():
    rng, tracker = np.random.default_rng(0), ChannelTracker(CONFIG)
    for _ in range(20):
        tracker.update(sounding(rng, 1e-4))
    moved = np.exp(1j * (2 + 2 * np.pi * 2.3 * TONES / 64))
    np.testing.assert_allclose(tracker.update(sounding(rng, 1e-4, CHANNEL * moved[:, None])), moved.conj(), atol=0.01)
    tracker.update(sounding(rng, 1e-4, CHANNEL * [1, 2]))
    assert error_power(tracker.channel, CHANNEL * [1, 2]) < 1e-4


def test_noise_that_stays_high_is_a_hit_for_twelve_frames_and_then_the_new_level():
    rng, tracker, hits, levels = np.random.default_rng(0), ChannelTracker(CONFIG), [], []
    for noise_power in [1e-3] * 10 + [1e-1] * 14 + [1e-3]:
        tracker.update(sounding(rng, noise_power))
        hits.append(tracker.is_hit)
        levels.append(round(math.log10(tracker.noise_power)))
    assert hits == [False] * 10 + [True] * 12 + [False] * 3
    assert levels == [-3] * 22 + [-1] * 2 + [-3]


def test_the_pilots_take_out_a_clock_offset_and_the_rest_of_the_cfo():
    # 50 ppm moves each symbol of 80 samples by 0.004 of one.
    symbols = np.arange(14)[:, None]
    spectra = np.exp(2j * np.pi * symbols * 80 * (1e-4 - 50e-6 * TONES / 64))
    tracker = PilotTracker(CONFIG)
    tracker.remove_clock_drift(spectra)
    # The fit takes the sine of up to 0.12 radians for the angle.
    assert tracker.clock_offset_ppm == pytest.approx(50, rel=0.12**2 / 6)
    assert tracker.remove_phase_drift(spectra) == pytest.approx(1e-4, rel=1e-3)
    np.testing.assert_allclose(spectra[1:] / spectra[1, 0], 1, atol=1e-3)


def test_the_cfo_is_averaged_and_one_outlier_does_not_wipe_the_average():
    tracker = PilotTracker(CONFIG)
    # The first two pilots are 240 samples apart.
    pilots = np.exp(2j * np.pi * 1e-5 * np.array([[0], [240], [0]]))
    estimates = [tracker.refine_cfo(1e-5 * (rough - 1), pilots) / 1e-5 for rough in (100, 110, 500, 120, 500, 500, 510)]
    assert estimates == pytest.approx([100, 105, 500, 110, 500, 500, 505])


def test_a_tone_lowers_its_own_subcarriers_weight_and_a_burst_none():
    noise, powers = ToneNoise(5), np.array([1.0, 1, 1, 2, 10])
    noise.update(powers)
    assert noise.weights() is None
    for _ in range(16):
        noise.update(powers)
    assert noise.excess.tolist() == [0, 0, 0, 0, 9] and not noise.is_burst
    assert noise.weights() == pytest.approx([1, 1, 1, 1, 0.1])
    noise.update(np.full(5, 50.0))
    assert noise.is_burst and noise.weights() == pytest.approx([1, 1, 1, 1, 0.1])


@pytest.mark.parametrize(("payload_power", "expected"), [(1, [0, 6, 100]), (300, [0, 0, 100])])
def test_the_guard_bands_show_wideband_interference_beyond_noise_and_leakage(payload_power, expected):
    payload = np.full((8, 12), payload_power**0.5)
    payload[:, :4] = np.sqrt([[0.5]] * 5 + [[4], [6], [100]])
    assert symbol_excess(payload, np.arange(4), noise_power=1.0) == pytest.approx([0] * 5 + expected)
    assert not symbol_excess(payload, np.arange(3), noise_power=1.0).any()


def test_a_frame_whose_pilot_is_hit_takes_the_next_number():
    rng, signalling, numbers = np.random.default_rng(0), NumberedSignalling(NUMBERED, 0), []
    for number, is_hit in [(70, False), (1023, False), (0, True), (500, False)]:
        pilots = np.exp(-2j * np.pi * np.outer([0, number % 32, number // 32], np.arange(64)) / 64)
        heard = pilots.copy()
        if is_hit:
            heard[2] = complex_noise(rng, (64,))
        np.testing.assert_allclose(pilots * signalling.read_number(heard), 1)
        numbers.append(signalling.number)
    assert numbers == [70, 1023, 0, 500]


def test_steady_tones_are_measured_and_removed_and_a_brief_one_is_left():
    places = np.arange(1200)
    noise = complex_noise(np.random.default_rng(0), (1200,), 1e-4)
    tones = np.exp(2j * np.pi * np.outer(places, [0.1234, 0.7071])) @ [1, 0.3j]
    cleaned, frequencies = without_tones(noise + tones)
    assert frequencies == pytest.approx([0.1234, 0.7071], abs=3e-6)
    np.testing.assert_allclose(cleaned, noise, atol=0.01)
    assert without_tones(noise + tones * (places > 300))[1] == []


def received(config, offsets_carriers, **more):
    return Receiver(config, 0).push(stream_of(config, offsets_carriers, **more))


def stream_of(config, offsets_carriers, noise_power=1e-4, dc=0.0):
    """Frames of QPSK at a modulus of 0.5 from the first antenna, each with its own CFO."""
    rng = np.random.default_rng(0)
    spectra = 1j ** rng.integers(4, size=(len(offsets_carriers), 8, 64, 2)) * config.active[:, None]
    frames = np.pad(assemble_frames(config, 0.5 * np.fft.ifft(spectra, axis=2, norm="ortho"))[0], ((0, 0), (300, 300)))
    stream = (frames * np.exp(2j * np.pi * np.outer(offsets_carriers, np.arange(frames.shape[1])) / 64)).ravel()
    return stream + dc + complex_noise(rng, stream.shape, noise_power)


def test_the_receiver_follows_a_cfo_that_jumps():
    offsets_carriers = [2.2] * 8 + [-4.4] * 3
    frames = received(CONFIG, offsets_carriers)
    assert [frame.frequency_offset_hz * 64e-6 for frame in frames] == pytest.approx(offsets_carriers, abs=0.005)


@pytest.mark.parametrize("snr_db", [5, 25])
def test_the_snr_leaves_the_noise_out_of_the_signal(snr_db):
    frames = received(CONFIG, [0.1] * 20, noise_power=0.25 * 10 ** (-snr_db / 10))
    assert np.mean([frame.snr_db for frame in frames[5:]]) == pytest.approx(snr_db, abs=0.5)
    assert [frame.report.sequence for frame in frames] == list(range(1, 21))


def test_a_dc_offset_too_weak_to_be_a_tone_is_learnt_over_frames():
    clean, offset = (received(CONFIG, [3.0] * 20, dc=dc)[-1] for dc in (0, 0.05))
    assert np.abs(offset.symbols - clean.symbols).max() < 0.05


def test_the_finder_measures_the_cfo_on_the_preamble_alone():
    # Each frame's estimate has a deviation of 1 / (2 pi sqrt(80 samples x SNR)) subcarriers: 2e-4 at 40 dB.
    found = list(FrameFinder(CONFIG).push(stream_of(CONFIG, [2.2] * 10, noise_power=0.25e-4)))
    assert [64 * frame.cycles_per_sample for frame in found] == pytest.approx([2.2] * 10, abs=8e-4)


def test_frames_are_found_under_a_dc_offset_30_db_stronger():
    assert len(received(CONFIG, [0.3] * 6, dc=0.5 * 10**1.5)) == 6


@needs_kernel
def test_numpy_and_the_kernel_agree_on_preambles_beside_strong_data():
    config = FrameConfig(1, 1, 32, 2, 8, layout="link")
    rng = np.random.default_rng(0)
    sent = assemble_frames(config, np.fft.ifft(1j ** rng.integers(4, size=(500, 2, 32, 1)), axis=2, norm="ortho"))
    stream = np.pad(np.convolve(sent.ravel(), [1, 0.5j, 0.2]), (0, 999)).astype(np.complex64)
    in_numpy = PreambleDetector(config)
    in_numpy._kernel = None
    assert in_numpy.push(stream) == PreambleDetector(config).push(stream)
