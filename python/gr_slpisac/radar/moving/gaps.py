"""Filling in the frames that an interval lacks, so that they raise no Doppler sidelobes.

The movers' spectrum is estimated from the frames that are there, by the iterative adaptive approach (IAA) of Stoica, Li
and Ling. A Wiener filter for that spectrum then predicts the others.
"""

import numpy as np

from gr_slpisac.arrays import Array, middle
from gr_slpisac.radar.estimation.grid import fft_frequencies
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING

# The work grows with the cube of the frames. In a longer interval, a gap's sidelobes are also lower.
_MOST_FRAMES = 256
# Each sharpens the spectrum. More change little.
_ROUNDS = 5
# A torso must not fall between two lines of the spectrum, so they are closer than the map's cells.
_LINES_PER_BIN = 2 * OVERSAMPLING
# What is left as noise, of the whole energy. It keeps the filter from amplifying what it cannot predict.
_LOADING = 1e-3


def with_gaps_filled(frames: Array, weights: Array) -> Array | None:
    """(frames, values), of which each lacks by its weight what the others predict; None if that cannot be done.

    Args:
        frames: (frames, values), in white noise.
        weights: (frames,): 1 for a sound frame, less for a noisy one, and 0 for one that is missing.
    """
    count = len(frames)
    is_sound = weights == 1
    if count > _MOST_FRAMES or not is_sound.any():
        return None
    sound = frames[is_sound]
    energies, modes = np.linalg.eigh(sound @ sound.conj().T)
    # Noise fills all modes alike, and movers a few.
    signal = modes * np.sqrt(np.maximum(energies - middle(energies), 0))
    if not signal.any():
        return None
    noise = _LOADING * energies.mean() * np.eye(len(sound))

    lines = np.exp(1j * np.outer(np.arange(count), fft_frequencies(_LINES_PER_BIN * count)))
    seen = lines[is_sound]
    filters = seen
    for _ in range(_ROUNDS):
        gains = (seen.conj() * filters).sum(axis=0).real
        powers = np.linalg.norm(filters.conj().T @ signal, axis=1) ** 2 / gains**2 / _LINES_PER_BIN
        filters = np.linalg.solve((seen * powers) @ seen.conj().T + noise, seen)
    predicted = (lines[~is_sound] * powers) @ filters.conj().T @ sound

    own_weights = weights[~is_sound, None]
    filled = frames.copy()
    filled[~is_sound] = own_weights * frames[~is_sound] + (1 - own_weights) * predicted
    return filled
