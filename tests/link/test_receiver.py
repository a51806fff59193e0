import numpy as np
import pytest

from gr_slpisac.experiments import Runner
from gr_slpisac.experiments.figures import link
from gr_slpisac.link import Receiver
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(layout="link", sample_rate_hz=1e6)
NOISE = 1e-3


def heard(frames, gaps, offset_carriers, seed=0):
    """A stream through a plain convolution, with the response that made it and where each frame starts."""
    rng = np.random.default_rng(seed)
    sent = assemble_frames(CONFIG, 0.5 * np.exp(2j * np.pi * rng.random((frames, 16, 32, 6))))
    pieces = [np.pad(sent[:, frame], ((0, 0), (gap, 0))) for frame, gap in enumerate(gaps)]
    taps = complex_noise(rng, (6, 3), 1 / 4.5)
    stream = sum(
        np.convolve(tap, row) for tap, row in zip(taps, np.pad(np.hstack(pieces), ((0, 0), (0, 200))), strict=True)
    )
    stream = stream * np.exp(2j * np.pi * offset_carriers / 32 * np.arange(len(stream))) + complex_noise(
        rng, stream.shape, NOISE
    )
    return stream, 0.5 * np.fft.fft(taps, 32).T, np.cumsum(gaps) + CONFIG.frame_length * np.arange(frames)


@pytest.mark.parametrize("offset_carriers", [-0.45, 0, 0.4])
def test_it_finds_every_frame_and_measures_the_link(offset_carriers):
    stream, response, starts = heard(12, [37, 0, 0, 5000, 3, 0, 777, 0, 0, 0, 41, 0], offset_carriers)
    frames = Receiver(CONFIG, 0).push(stream)
    np.testing.assert_allclose([frame.start for frame in frames], starts - 3, atol=1)
    last = frames[-1]
    assert last.frequency_offset_hz == pytest.approx(offset_carriers * 1e6 / 32, abs=10)
    assert last.report.noise_power == pytest.approx(NOISE, rel=0.15)
    assert last.snr_db == pytest.approx(10 * np.log10(np.mean(np.abs(response) ** 2) * 6 / NOISE), abs=1)
    # Each subcarrier's row is the true one, but for the phase and timing that all antennas share.
    likeness = np.abs(np.sum(last.report.channel * response.conj(), axis=1)) / np.sum(np.abs(response) ** 2, axis=1)
    np.testing.assert_allclose(likeness, 1, atol=0.02)


def test_how_the_stream_is_cut_changes_nothing():
    stream = heard(4, [500, 0, 90, 0], 0.2)[0]
    receiver = Receiver(CONFIG, 0)
    pieces = [frame for piece in np.array_split(stream, 131) for frame in receiver.push(piece)]
    whole = Receiver(CONFIG, 0).push(stream)
    assert len(whole) == 4
    np.testing.assert_allclose([frame.symbols for frame in pieces], [frame.symbols for frame in whole], atol=1e-9)


def test_it_locks_again_after_lost_samples_and_ignores_what_is_no_frame():
    stream, _, starts = heard(6, [0] * 6, 0.3)
    noise = complex_noise(np.random.default_rng(1), (50_000,))
    junk = np.concatenate([noise, np.zeros(3000), np.ones(3000), np.full(10, np.nan)])
    frames = Receiver(CONFIG, 0).push(np.concatenate([junk, stream[: starts[2] + 20], stream[starts[3] + 500 :]]))
    assert len(frames) == 4


@pytest.mark.parametrize(("noise_power", "gap", "found"), [(0, -200, 9), (3, 0, 9), (3, -200, 8)])
def test_only_a_clear_frame_may_start_within_another(noise_power, gap, found):
    # The ninth preamble repeats, but is only as like its sounding as precoded data is now and then.
    stream, _, starts = heard(9, [0] * 9, 0)
    preamble = stream[starts[8] :][:80]
    preamble += np.resize(complex_noise(np.random.default_rng(2), (32,), noise_power * np.mean(abs(preamble) ** 2)), 80)
    assert len(Receiver(CONFIG, 0).push(np.concatenate([stream[: starts[8] + gap], stream[starts[8] :]]))) == found


def test_a_steady_tone_is_not_examined_as_a_frame():
    receiver = Receiver(CONFIG, 0)
    assert receiver.push(np.exp(0.3j * np.arange(20_000))) == []
    assert not receiver.rejections


@pytest.mark.slow
def test_the_link_is_within_2_db_of_perfect_knowledge():
    rows = link.measure(Runner(workers=1), quick=True, seed=0)
    assert all(-0.5 < link.loss_db(rows, level) < 2 for level in (1e-2, 1e-3))
