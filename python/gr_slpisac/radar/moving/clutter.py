"""Fitting leakage and static clutter to an interval's sums."""

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import gram_inverse

# A combination of antennas that sent less than this share of the strongest one's energy is not fitted.
_UNSENT_SHARE = 1e-10


def frames_present(gram: Array) -> Array:
    """(frames,): whether each frame is there."""
    first_antennas_energy = gram[..., 0, 0].real
    return first_antennas_energy.any(axis=1)


def static_channel(cross: Array, gram: Array) -> Array:
    """(carriers, rx antennas, antennas): the least-squares fit of a fixed channel."""
    return cross.sum(axis=0) @ gram_inverse(gram.sum(axis=0), _UNSENT_SHARE)


def without_static(cross: Array, gram: Array) -> Array:
    """`cross`, less the fit of a fixed channel."""
    return cross - static_channel(cross, gram) @ gram
