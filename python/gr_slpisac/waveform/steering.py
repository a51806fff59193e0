"""The response of a uniform linear array."""

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array


def steering_vector(num_antennas: int, angle_deg: ArrayLike, spacing_wavelengths: float = 0.5) -> Array:
    """`a[..., t] = exp(2j pi t spacing sin(angle))`, unnormalised. The signal sent that way is a^H x.

    Args:
        num_antennas: The size of the uniform linear array.
        angle_deg: Angles from broadside, of any shape.
        spacing_wavelengths: The antennas' distance.

    Returns:
        Complex (..., antennas).
    """
    return array_response(num_antennas, spatial_frequency_of(angle_deg, spacing_wavelengths))


def array_response(num_elements: int, spatial_frequency_rad: ArrayLike) -> Array:
    """(..., elements): the steering vector whose phase rises by this much from element to element."""
    return np.exp(1j * np.multiply.outer(spatial_frequency_rad, np.arange(num_elements)))


def spatial_frequency_of(angle_deg: ArrayLike, spacing_wavelengths: float) -> Array:
    """The phase progression from element to element, in radians, of a wave at this angle."""
    return 2 * np.pi * spacing_wavelengths * np.sin(np.radians(angle_deg))


def angle_deg_of(spatial_frequency_rad: Array, spacing_wavelengths: float) -> Array:
    """The inverse of `spatial_frequency_of`. Beyond the visible region it gives endfire."""
    return np.degrees(np.arcsin(np.clip(spatial_frequency_rad / (2 * np.pi * spacing_wavelengths), -1, 1)))
