"""Interference and slips spoil neither a calibration nor its phases. The echoes are made here."""

import numpy as np
import pytest

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import StaticRoom
from gr_slpisac.calibration.steps import mean_halves
from gr_slpisac.radio.correction import Correction
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Chains, FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import DELAY_MARGIN

CONFIG = FrameConfig(
    2, 1, 64, 8, 16, sample_rate_hz=10e6, carrier_hz=5.8e9, num_rx_antennas=2, guard_carriers=(6, 5), dc_null=True
)


def test_spoilt_probes_are_left_out_of_the_mean():
    rng = np.random.default_rng(0)
    echo = complex_noise(rng, (2, 300), 1e4)
    echoes = echo * np.exp(0.004j * rng.standard_normal((32, 1, 1))) + complex_noise(rng, (32, 2, 300))
    echoes[[1, 7, 8, 20, 25]] += complex_noise(rng, (5, 2, 300), 1e5)
    echoes[[10, 22]] = np.roll(echoes[[10, 22]], 1, axis=2)
    assert np.mean(np.abs(mean_halves(np.arange(32), echoes) - echo) ** 2) < 0.2


def follow(spoil, bursts=60):
    """The correction, whether each burst counted as sent, and how far the last echo is from the room's."""
    rng = np.random.default_rng(0)
    leakage = complex_noise(rng, (2, 2), 1e4)
    stored = StaticRoom((-0.5, 0.5), *(np.outer(each, [1, 1]).tolist() for each in (leakage.real, leakage.imag)))
    ideal = Chains.ideal(2)
    correction = Correction(CONFIG, Calibration(10e6, 5.8e9, (0, 1), (0, 1), 0, ideal, ideal, None, stored, 0.1))
    are_whole = []
    for burst in range(bursts):
        spectra = 1j ** rng.integers(4, size=(1, 8, 64, 2)) * CONFIG.active[:, None]
        tx = assemble_frames(CONFIG, np.fft.ifft(spectra, axis=2, norm="ortho"))[:, 0].astype(np.complex64)
        heard = np.pad(leakage @ tx, ((0, 0), (DELAY_MARGIN, DELAY_MARGIN)))
        heard = spoil(rng, burst, heard + complex_noise(rng, heard.shape))
        _, (rx,), (is_whole,) = correction.apply(tx[None], heard[None].astype(np.complex64), [0.005 * burst])
        are_whole.append(is_whole)
    return correction, are_whole, np.mean(np.abs(rx[:, : tx.shape[1]] - leakage @ tx) ** 2)


def delayed(heard, samples):
    return np.fft.ifft(np.fft.fft(heard) * np.exp(-2j * np.pi * np.fft.fftfreq(heard.shape[1]) * samples))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rng, burst, heard: heard + complex_noise(rng, heard.shape, 1e7 * (burst % 3 == 0)),
        lambda rng, burst, heard: delayed(heard, burst % 5 == 4),
    ],
    ids=["interference", "slips"],
)
def test_the_phases_stay_trusted_and_the_bursts_reach_the_radar(spoil):
    correction, are_whole, _ = follow(spoil)
    assert correction.state == "trusted" and all(are_whole)
    assert correction.tracker.drift_deg < 0.1 and correction.tracker.slip_samples == 0


@pytest.mark.parametrize("samples", [1, -2, 0.1])
def test_a_slip_that_lasts_is_taken_out_of_later_echoes(samples):
    correction, are_whole, error = follow(lambda rng, burst, heard: delayed(heard, samples * (burst >= 20)))
    assert correction.state == "trusted" and all(are_whole)
    assert correction.summary()["slip_samples"] == pytest.approx(samples, abs=0.005)
    assert error < 2


def test_a_slip_too_large_to_follow_loses_the_calibration():
    with pytest.warns(UserWarning, match="lost"):
        correction, _, _ = follow(lambda rng, burst, heard: delayed(heard, 25 * (burst >= 20)))
    assert correction.state == "lost"
