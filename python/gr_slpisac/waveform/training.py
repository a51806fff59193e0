"""The known symbols of the link layout. All have constant modulus, and keep to the active subcarriers."""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.waveform.config import FrameConfig

# The first projections ask for a flat spectrum. The rest only empty the unused subcarriers, which converges slowly.
# Both ends of a link work the sequence out for themselves, so these three numbers are part of the format on the air.
_FLATTENING_STEPS = 200
_CONFINING_STEPS = 2000
# No active subcarrier is sounded much more than 3 dB under the nominal level.
_WEAKEST_AMPLITUDE = 0.7


def zadoff_chu_sequence(length: int) -> Array:
    """Root 1. The exponent is n (n + 1) for odd lengths and n^2 for even ones."""
    index = np.arange(length)
    return np.exp(-1j * np.pi * (index * (index + length % 2) % (2 * length)) / length)


@lru_cache(maxsize=16)
def training_sequence(config: FrameConfig) -> Array:
    """(carriers,) time samples of modulus 1, with a nearly flat spectrum on the active subcarriers.

    It is a chirp across the band, improved by alternating projections.
    """
    active = config.active
    index = config.carrier_indices
    if active.all():
        return zadoff_chu_sequence(config.num_carriers)
    span = index[active].max() - index[active].min() + 1
    # The cubic term breaks the chirp's symmetry, in which the projections would stay caught.
    position = (index - index[active].mean()) / span
    spectrum = active * np.exp(-1j * np.pi * (span * position**2 + position**3))
    for step in range(_FLATTENING_STEPS + _CONFINING_STEPS):
        samples = np.exp(1j * np.angle(fft.ifft(spectrum)))
        spectrum = fft.fft(samples, norm="ortho") * active
        if step < _FLATTENING_STEPS:
            spectrum = active * np.exp(1j * np.angle(spectrum))
        elif np.abs(spectrum[active]).min() < _WEAKEST_AMPLITUDE:
            # With very wide guards, less leakage would leave some subcarriers unsounded.
            break
    return samples


def sounding_code(num_antennas: int) -> Array:
    """(sounding symbols, antennas) phases. The columns are orthogonal, so all antennas sound at once."""
    index = np.arange(num_antennas)
    return np.exp(-2j * np.pi * np.outer(index, index) / num_antennas)


def pilot_symbol(config: FrameConfig) -> Array:
    """(carriers, antennas) time samples. Each antenna's is turned and shifted, so no user sits in a null."""
    sequence = training_sequence(config)
    count = config.num_antennas
    shifts = np.arange(count) * config.num_carriers // count
    turns = np.exp(1j * np.pi * np.arange(count) ** 2 / count)
    return np.stack([np.roll(sequence, shift) for shift in shifts], axis=1) * turns
