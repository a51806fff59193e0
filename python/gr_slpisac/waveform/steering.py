"""The response of a uniform linear array."""

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array


def steering_vector(num_antennas: int, angle_deg: ArrayLike, spacing_wavelengths: float = 0.5) -> Array:
    """a[..., t] = exp(2j pi t spacing sin(angle)), unnormalised. The signal sent that way is a^H x."""
    sine = np.sin(np.radians(angle_deg))
    return np.exp(2j * np.pi * spacing_wavelengths * np.multiply.outer(sine, np.arange(num_antennas)))
