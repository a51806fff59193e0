"""A weak target beside a strong one, in the paper's echo model: one product on each subcarrier.

Every waveform's beam is scaled to the same mean power, so an SNR is that of one subcarrier's echo before
the 27 dB gain of the 2-D DFT, and the curves differ by sidelobes alone.
"""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design import design_frames
from gr_slpisac.experiments.figures.common import PAPER
from gr_slpisac.experiments.trials import draw_problem

CURVES = ("alm-rcg", "mm-admm", "comm-only", "reciprocal", "zadoff-chu")
# (delay, Doppler) in bins.
STRONG_BINS, WEAK_BINS = (1, 0), (5, 2)
SHAPE = (PAPER.frame.num_symbols, PAPER.frame.num_carriers)


def beams(seed: int) -> tuple[dict[str, Array], dict[str, bool]]:
    """Each curve's (symbols, carriers) signal toward the target, and whether it met its constraints."""
    problem, signals, met = draw_problem(PAPER, seed), {}, {}
    for method in (curve for curve in CURVES if curve != "reciprocal"):
        designs = design_frames(problem, PAPER.changed({"solver.method": method}).solver)
        beam = (fft.fft(designs.samples[0], axis=1) * problem.look_row).sum(axis=-1)
        signals[method] = beam / np.sqrt(squared_magnitude(beam).mean())
        met[method] = designs.reports[0].constraints_met
    # Reciprocal filtering is the usual way to sense with a waveform that was made for communication.
    return {**signals, "reciprocal": signals["comm-only"]}, {**met, "reciprocal": met["comm-only"]}


def echo_phases(delay_bins: Array | float, doppler_bins: Array | float) -> Array:
    """(..., symbols, carriers) for targets at these places."""
    along = np.exp(2j * np.pi * np.multiply.outer(doppler_bins, np.arange(SHAPE[0])) / SHAPE[0])
    across = np.exp(-2j * np.pi * np.multiply.outer(delay_bins, np.arange(SHAPE[1])) / SHAPE[1])
    return along[..., :, None] * across[..., None, :]


def filtered(curve: str, beam: Array, response: Array, noise: Array) -> Array:
    """What goes into the 2-D DFT."""
    echo = response * beam + noise
    return echo / beam if curve == "reciprocal" else echo * beam.conj()


def dft_map(products: Array) -> Array:
    """(..., Doppler bins, delay bins) power, in FFT order."""
    return squared_magnitude(fft.fft(fft.ifft(products, axis=-1), axis=-2))
