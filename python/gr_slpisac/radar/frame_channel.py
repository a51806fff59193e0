"""The channel that one frame shows, with whatever data it carried."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.integration import FrameSums


def fitted_channel(sums: FrameSums, ridge_share: float, used_share: float = 0.0) -> Array:
    """(carriers, rx antennas, antennas) in FFT order: the least-squares fit, and zero where nothing was sent.

    Args:
        sums: The frame's, from `frame_sums`.
        ridge_share: Directions that got less than this share of a subcarrier's power are ignored.
        used_share: Subcarriers with no more than this share of the mean power count as unused.
    """
    cross, gram = sums
    num_antennas = gram.shape[-1]
    power = np.einsum("ntt->n", gram).real / num_antennas
    is_used = power > used_share * power.mean()
    ridge = ridge_share * power[is_used, None, None] * np.eye(num_antennas)
    channel = np.zeros_like(cross)
    channel[is_used] = cross[is_used] @ np.linalg.inv(gram[is_used] + ridge)
    return channel
