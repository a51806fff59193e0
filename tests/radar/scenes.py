"""Echoes that are worked out on each subcarrier, without the product's simulator. The noise of a sample has power 1."""

import numpy as np

from gr_slpisac.radar.estimation.grid import SearchGrid
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.waveform import FrameConfig

CONFIG = FrameConfig(2, 1, 32, 32, 8, sample_rate_hz=50e6, carrier_hz=6e9, num_rx_antennas=3)
TONES = np.fft.fftfreq(32, 1 / 32)
FRAMES = 32
PERIOD_S = 0.002
PERIOD_SAMPLES = 100_000
RANGE_BIN_M = 299_792_458 / (2 * 50e6)
VELOCITY_BIN_MPS = 299_792_458 / 6e9 / (2 * FRAMES * PERIOD_S)
GRID = SearchGrid(CONFIG, FRAMES, PERIOD_S)


def gauss(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def at_bins(doppler, delay, direction=0.0):
    """The frequencies of a place in `GRID`, whose virtual array has 4 elements."""
    return 2 * np.pi * np.array([doppler / FRAMES, delay / 32, direction / 4])


def at(range_m, velocity_mps, angle_deg=0.0):
    return at_bins(velocity_mps / VELOCITY_BIN_MPS, range_m / RANGE_BIN_M, 2 * np.sin(np.radians(angle_deg)))


def place(range_m, velocity_mps, angle_deg=0.0, energy=1.0, deviations=(0.0, 0.0)):
    return Place(at(range_m, velocity_mps, angle_deg), energy, np.array(deviations), np.ones((3, 1)))


def point(frequencies, level_db=0.0):
    """(frames, carriers, rx antennas, antennas): the channel through one point."""
    doppler, delay, direction = frequencies
    frame, tone, receiver, sender = np.ix_(np.arange(FRAMES), TONES, np.arange(3), np.arange(2))
    return 10 ** (level_db / 20) * np.exp(-1j * (doppler * frame + delay * tone + direction * (receiver + sender)))


def leakage(rng, level_db):
    return 10 ** (level_db / 20) * gauss(rng, 3, 2) * np.ones((FRAMES, 32, 1, 1))


def sent_spectra(rng):
    """(frames, carriers, antennas, symbols)."""
    return 1j ** rng.integers(4, size=(FRAMES, 32, 2, 32))


def sums(rng, channel, noise=1.0):
    """Each frame's Y X^H and X X^H."""
    sent = sent_spectra(rng)
    heard = channel @ sent + noise * gauss(rng, FRAMES, 32, 3, 32)
    adjoint = sent.conj().swapaxes(2, 3)
    return heard @ adjoint, sent @ adjoint


def streams(spectra):
    """(frames, antennas, frame_length) from (frames, carriers, antennas, symbols)."""
    symbols = np.fft.ifft(spectra, axis=1, norm="ortho").transpose(0, 2, 3, 1)
    return symbols[..., np.arange(-8, 32)].reshape(*symbols.shape[:2], -1)
