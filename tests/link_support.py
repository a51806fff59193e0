"""Bursts from one antenna, for a user's real receiver."""

from fractions import Fraction

import numpy as np

from gr_slpisac.link import Receiver, Scheme
from gr_slpisac.link.phy.mcs import QPSK
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(1, 2, 64, 8, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
MCS = Scheme(QPSK, Fraction(1))
FRAMES = 8
GAP = 500


def air(symbols, config=CONFIG, **path):
    """Bursts from one antenna over one path, precoded for the phase and the timing that the user reports."""
    first, *_ = Receiver(config, 0).push(bursts(symbols, config, **path))
    return bursts(symbols * np.exp(-1j * np.angle(first.estimate[:, 0])), config, **path)


def bursts(symbols, config, snr_db=30, offset_carriers=0.3):
    spectra = np.zeros((FRAMES, 8, 64, 1), complex)
    spectra[:, :, config.active, 0] = symbols
    frames = assemble_frames(config, 0.5 * np.fft.ifft(spectra, axis=2, norm="ortho"))[0]
    stream = np.pad(np.pad(frames, ((0, 0), (GAP, 0))).ravel(), (0, 2000))
    stream = stream * np.exp(2j * np.pi * offset_carriers / 64 * np.arange(len(stream)))
    return stream + complex_noise(np.random.default_rng(0), stream.shape, 0.25 * 10 ** (-snr_db / 10))
