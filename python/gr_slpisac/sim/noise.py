"""Seeded randomness."""

import math
import zlib

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """An independent stream for each purpose, so that one seed serves a whole simulation."""
    return np.random.default_rng([checks.whole("seed", seed), zlib.crc32(purpose.encode()), index])


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> Array:
    """Circular Gaussian noise, as complex64."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= math.sqrt(power / 2)
    return parts.view(np.complex64)[..., 0]
