"""PSK constellations."""

import numpy as np

from gr_slpisac.arrays import Array


def _first_angle_rad(order: int) -> float:
    return 0.0 if order == 2 else np.pi / order


def psk_points(order: int) -> Array:
    """The unit-modulus points, anticlockwise. BPSK is +1 and -1; higher orders start at pi / order.

    Args:
        order: The number of points.
    """
    return np.exp(1j * (_first_angle_rad(order) + 2 * np.pi * np.arange(order) / order))


def nearest_psk_index(received: Array, order: int) -> Array:
    """The index into `psk_points(order)` of the point nearest to each value.

    Args:
        received: Complex values of any shape and gain.
        order: The number of points.
    """
    steps = (np.angle(received) - _first_angle_rad(order)) * (order / (2 * np.pi))
    return np.rint(np.nan_to_num(steps)).astype(np.int32) % order


def random_psk_symbols(rng: np.random.Generator, order: int, shape: tuple[int, ...]) -> Array:
    """Independent, equally likely points, as complex64.

    Args:
        rng: The random generator.
        order: The number of PSK points.
        shape: The result's.
    """
    return psk_points(order).astype(np.complex64)[rng.integers(order, size=shape)]
