"""The delay of a channel, between samples: the peak of its delay profile, refined by a line through its phases."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.link.phy.sounding import phase_line
from gr_slpisac.waveform import FrameConfig

# Steps to a sample in the search for the peak. The line needs a small angle across the band.
_OVERSAMPLING = 16
# Keeps a ratio finite where a channel is empty.
_TINY = 1e-300


class PairDelays(NamedTuple):
    """For each pair of antennas.

    Attributes:
        delay_samples: (rx antennas, antennas), of its strongest path.
        peak_ratios: (rx antennas, antennas), that path's power over the median of all delays.
    """

    delay_samples: Array
    peak_ratios: Array


def pair_delays(config: FrameConfig, tones: Array, channel: Array, reach_samples: float = math.inf) -> PairDelays:
    """Each pair's own delay.

    Args:
        config: The frame configuration.
        tones: (tones,), each one's distance from the carrier in subcarriers.
        channel: (tones, rx antennas, antennas).
        reach_samples: A peak is looked for only this far to either side of 0.
    """
    pairs = channel.reshape(len(tones), -1).T
    found = np.array([_common_delay(config, tones, pair[:, None], reach_samples) for pair in pairs])
    return PairDelays(*found.T.reshape(2, *channel.shape[1:]))


def delay_between(config: FrameConfig, channel: Array, reference: Array) -> float:
    """By how many samples a channel is later than another of the same room, whatever each pair's phase.

    Args:
        config: The frame configuration.
        channel: (carriers, rx antennas, antennas) in FFT order.
        reference: The other, of the same shape.
    """
    products = (channel * reference.conj()).reshape(config.num_carriers, -1)
    delay_samples, _ = _common_delay(config, config.carrier_indices, products, math.inf)
    return delay_samples


def _common_delay(config: FrameConfig, tones: Array, values: Array, reach_samples: float) -> tuple[float, float]:
    """The delay in samples that all columns of (tones, columns) share, and its power over the median delay's."""
    padded = np.zeros((_OVERSAMPLING * config.num_carriers, values.shape[1]), complex)
    padded[tones] = values
    matches = fft.ifft(padded, axis=0)
    profile = squared_magnitude(matches).sum(axis=1)
    lags_samples = fft.fftfreq(len(padded)) * config.num_carriers
    peak = int(np.where(np.abs(lags_samples) <= reach_samples, profile, 0).argmax())
    in_phase = values @ np.exp(-1j * np.angle(matches[peak]))
    radians_per_sample = -2 * np.pi / config.num_carriers
    _, slope = phase_line(tones, in_phase, radians_per_sample * lags_samples[peak])
    return slope / radians_per_sample, float(profile[peak] / (np.median(profile) + _TINY))
