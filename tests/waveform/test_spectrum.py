"""What an analyser sees of a stream."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.spectrum import guard_share, stream_peak

CONFIG = FrameConfig(1, 1, 64, 400, 16, guard_carriers=(6, 5), dc_null=True)
SPECTRA = 1j ** np.random.default_rng(0).integers(4, size=(1, 400, 64, 1)) * CONFIG.active[:, None]


def stream(edge_samples):
    return assemble_frames(dataclasses.replace(CONFIG, edge_samples=edge_samples), np.fft.ifft(SPECTRA, axis=2)).ravel()


@pytest.mark.parametrize("edge_samples", [0, 8])
def test_the_guard_bands_figure_is_that_of_a_spectrum_analyser(edge_samples):
    frequencies, power = signal.welch(stream(edge_samples), 64, nperseg=2048, return_onesided=False, detrend=False)
    seen = power[np.abs(frequencies) > 26.5].sum() / power.sum()
    assert guard_share(stream(edge_samples), CONFIG.active) == pytest.approx(seen, rel=0.15)


def test_a_streams_peak_is_that_of_sinc_interpolation():
    bursts = stream(0)[:960].reshape(2, 3, 160)
    instants = np.arange(-80, 8 * 170) / 8
    expected = np.abs(bursts @ np.sinc(instants - np.arange(160)[:, None])).max() ** 2
    assert expected > 1.1 * np.abs(bursts).max() ** 2
    assert stream_peak(bursts) == pytest.approx(expected, rel=0.005)


def test_a_streams_peak_counts_the_overshoot_at_an_edge_and_a_burst_does_not_wrap_around():
    # Half a sample after a step, the sincs add up to 1/2 + 2/pi; a step from -1 to 1 overshoots twice as far.
    assert stream_peak(np.repeat([1.0, -1.0], 512)) == pytest.approx((4 / np.pi) ** 2, rel=0.02)
    rising = np.cos(np.linspace(0, np.pi, 1024))
    assert stream_peak(rising) == pytest.approx((0.5 + 2 / np.pi) ** 2, rel=0.02)


def test_soft_edges_lower_the_skirts_and_leave_the_symbols_alone():
    hard, soft = stream(0), stream(8)
    frequencies, powers = signal.welch([hard, soft], 64, nperseg=2048, return_onesided=False, detrend=False)
    # Each subcarrier's skirt falls by the spectrum of a raised-cosine edge.
    apart = 32 - np.abs(CONFIG.carrier_indices[CONFIG.active])
    skirts = 1 / np.sin(np.pi * apart / 64) ** 2
    kept = (np.cos(np.pi * apart / 8) / (1 - (apart / 4) ** 2)) ** 2
    at_hard, at_soft = powers[:, np.abs(frequencies) > 31.6].sum(axis=1)
    assert at_soft / at_hard == pytest.approx(skirts @ kept / skirts.sum(), rel=0.3)
    np.testing.assert_allclose(soft.reshape(-1, 80)[:, 8:], hard.reshape(-1, 80)[:, 8:], atol=1e-7)
