"""Problems for the peak-limited design, and a judge that shares no code with it."""

import numpy as np

from gr_slpisac.design import SolverOptions
from support import random_problem, with_qam

TONES = np.fft.fftfreq(64, 1 / 64)
GUARDED = (np.abs(TONES) <= 26) & (TONES != 0)


def limited(papr_db=5.0, **options):
    return SolverOptions(**{"envelope": "peak-limited", "papr_db": papr_db, "objective": "error-rate", **options})


def link_problem(seed=0, antennas=4, users=2, qam_order=0, snr_db=20, **more):
    """On 52 of 64 subcarriers, unless told otherwise. The SNR is that of isotropic radiation."""
    sizes = more if "carriers" in more else {"carriers": 64, "active": GUARDED, **more}
    problem = with_qam(random_problem(seed, antennas, users, **sizes), qam_order, seed)
    heard_w = 1e-3 * 60**-2.6 * problem.tx_power_w / problem.active_mask.sum()
    return problem.replace(noise_power_w=heard_w * 10 ** (-snr_db / 10))


def on_own_channels(frames, **sizes):
    channels = [link_problem(seed, **sizes).channel for seed in range(frames)]
    return link_problem(frames=(frames,), **sizes).replace(channel=np.stack(channels))


def peak_db_of(problem, samples):
    """By summing the tones at eight instants within each sample."""
    size = problem.num_carriers
    instants = np.arange(8 * size) / (8 * size)
    waves = np.exp(2j * np.pi * np.outer(instants, np.fft.fftfreq(size, 1 / size))) / size
    signal = waves @ np.fft.fft(samples.astype(complex), axis=-2)
    return 20 * np.log10(np.abs(signal).max() / problem.amplitude)


def power_ratio_of(problem, samples):
    return np.mean(np.abs(samples.astype(complex)) ** 2) / problem.amplitude**2
