"""An equaliser for the amplitudes of QAM points, on each subcarrier.

A flat beam arrives at a user with one amplitude, whatever the data. Where the user's channel is nearly the look's,
changing that amplitude is dear. A point then keeps its phase, but its amplitude is drawn toward the beam's:

    received amplitude = received mean + slope * (sent amplitude - sent mean)

The sounding does not show this line, so a user learns it from its data.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, middle
from gr_slpisac.waveform import Constellation

# A longer memory lags behind a user who moves. With 16 OFDM symbols, this one adds under 1% to the noise.
_MEMORY_FRAMES = 8
# What a frame counts for whose points are not known. Its amplitudes are right only on average.
_BLIND_WEIGHT = 0.3
# Of the received mean. Under this slope the amplitudes are lost, and restoring them would only add noise.
_LEAST_SLOPE = 0.1
# Keeps a slope finite where a short frame has sent one amplitude only.
_LEAST_SPREAD = 1e-6
# Lines that move the points by less than this share of the noise's power are not worth a second try at a block.
_LEAST_DISTORTION = 0.1
# An ideal decoder would have 2, from the Bhattacharyya bound. With this, ours fails at about the same effective SNR
# on faded subcarriers as in white noise, from 16-QAM to 256-QAM.
_EXPONENT_DIVISOR = 1.2
_TINY = 1e-30


class _Lines(NamedTuple):
    """The equation at the top. Each is (subcarriers,)."""

    sent_mean: Array
    received_mean: Array
    slope: Array

    def restored(self, received_amplitudes: Array) -> Array:
        return np.maximum(self.sent_mean + (received_amplitudes - self.received_mean) / self.slope, 0)

    def error_variances(self, sent_amplitudes: Array, turned: Array) -> Array:
        """(2, subcarriers): along the points and across them, of values that are `turned` back by their phases."""
        expected = self.received_mean + self.slope * (sent_amplitudes - self.sent_mean)
        errors = np.array([turned.real - expected, turned.imag])
        return np.einsum("dmn,dmn->dn", errors, errors) / len(turned)

    def restored_variance(self, variances: Array) -> Array:
        """(subcarriers,): what restoring makes of such variances, as the mean of the two."""
        along = variances[0] / self.slope**2
        across = variances[1] * (self.sent_mean / self.received_mean) ** 2
        return (along + across) / 2


def _moments_of(sent_amplitudes: Array, received_amplitudes: Array) -> Array:
    """(4, subcarriers): what `_fit` takes, from (symbols, subcarriers) amplitudes."""
    terms = np.array([sent_amplitudes, received_amplitudes, sent_amplitudes**2, sent_amplitudes * received_amplitudes])
    return terms.sum(axis=1, dtype=float) / len(sent_amplitudes)


def _fit(moments: Array) -> _Lines:
    """By least squares."""
    sent_mean, received_mean, sent_square, product = moments
    received_mean = np.maximum(received_mean, _TINY)
    slope = (product - sent_mean * received_mean) / np.maximum(sent_square - sent_mean**2, _LEAST_SPREAD)
    return _Lines(sent_mean, received_mean, np.maximum(slope, _LEAST_SLOPE * received_mean))


@lru_cache(maxsize=16)
def _ranked_amplitudes(constellation: Constellation, count: int) -> Array:
    """(count, 1): the mean amplitude in each of so many equal shares of the points, from the innermost out."""
    amplitudes = np.sort(np.abs(constellation.points))
    return np.repeat(amplitudes, count).reshape(count, -1).mean(axis=1, keepdims=True)


class AmplitudeEqualiser:
    """One user's. What it takes as `received` is (symbols, active subcarriers), at the same scale in every frame.

    Args:
        num_active: The number of active subcarriers.

    Attributes:
        is_needed: Whether the amplitudes have lately been distorted by enough to matter beside the noise.
        weights: (active subcarriers,), up to 1: how far each one's restored points can be trusted.
    """

    def __init__(self, num_active: int) -> None:
        self._moments = np.zeros((4, num_active))
        self._variances = np.zeros((2, num_active))
        # How many frames each of those two is the mean of.
        self._moment_frames = 0.0
        self._variance_frames = 0.0
        self._lines = _Lines(*np.ones((3, num_active)))
        self.is_needed = False
        self.weights = np.ones(num_active)

    def restore(self, received: Array) -> Array:
        """The values with the amplitudes that they were sent with, times a gain that is common to the frame."""
        amplitudes = np.abs(received) + _TINY
        return received * (self._lines.restored(amplitudes) / amplitudes)

    def learn(self, received: Array, sent: Array, noise_power: float) -> None:
        """Take a frame whose block has decoded.

        Args:
            received: The frame.
            sent: Its points, in the same shape.
            noise_power: On one subcarrier, at the scale of `received`.
        """
        sent_amplitudes = np.abs(sent)
        turned = received * (sent.conj() / sent_amplitudes)
        sent_amplitudes = self._refit(sent_amplitudes, turned.real, 1.0)
        self._variance_frames += 1 - self._variance_frames / _MEMORY_FRAMES
        variances = self._lines.error_variances(sent_amplitudes, turned)
        self._variances += (variances - self._variances) / self._variance_frames
        self._judge(noise_power)

    def learn_blindly(self, received: Array, constellation: Constellation, noise_power: float) -> None:
        """Take a frame whose block has failed. Its points are unknown, but scrambling makes all equally likely.

        Args:
            received: The frame.
            constellation: The QAM that its header names.
            noise_power: On one subcarrier, at the scale of `received`.
        """
        ranked = np.sort(np.abs(received), axis=0)
        likely_sent = np.broadcast_to(_ranked_amplitudes(constellation, len(ranked)), ranked.shape)
        self._refit(likely_sent, ranked, _BLIND_WEIGHT)
        self._judge(noise_power)

    def skip(self) -> None:
        """A frame passes that teaches nothing, so the next one counts for more."""
        self._moment_frames *= 1 - 1 / _MEMORY_FRAMES
        self._variance_frames *= 1 - 1 / _MEMORY_FRAMES

    def _refit(self, sent_amplitudes: Array, received_amplitudes: Array, weight: float) -> Array:
        """Add a frame to the lines, and return its sent amplitudes at their scale."""
        if self._moment_frames:
            # The users' gain differs from frame to frame, and the beam's does not.
            trust = self.weights**2
            restored_sum = self._lines.restored(received_amplitudes).sum(axis=0) @ trust
            sent_amplitudes = sent_amplitudes * (restored_sum / (sent_amplitudes.sum(axis=0) @ trust) + _TINY)
        self._moment_frames += weight * (1 - self._moment_frames / _MEMORY_FRAMES)
        moments = _moments_of(sent_amplitudes, received_amplitudes)
        self._moments += (moments - self._moments) * (weight / self._moment_frames)
        # Those gains are relative to the lines, so nothing else would keep the scale from drifting.
        scale = self._moments[0].mean()
        self._moments /= np.array([scale, 1, scale**2, scale])[:, None]
        self._lines = _fit(self._moments)
        return sent_amplitudes / scale

    def _judge(self, noise_power: float) -> None:
        lines = self._lines
        gain = middle(lines.received_mean / lines.sent_mean)
        spread = self._moments[2] - lines.sent_mean**2
        distortion = (lines.received_mean - gain * lines.sent_mean) ** 2 + (lines.slope - gain) ** 2 * spread
        self.is_needed = bool(distortion.mean() > _LEAST_DISTORTION * noise_power)
        variance = lines.restored_variance(np.maximum(self._variances, noise_power / 2))
        # The best quarter is trusted in full, so that the decoder's soft bits keep their usual size.
        self.weights = np.minimum(np.sort(variance)[len(variance) // 4] / variance, 1)


def equalised_snr_db(received: Array, sent: Array, constellation: Constellation) -> float:
    """The SNR of white noise in which a code does as well as it will on this frame, behind a settled equaliser.

    It is the exponential effective SNR mapping (EESM) of the subcarriers' SNRs. So a subcarrier that is lost counts
    as erased, and not as wrong.

    Args:
        received: (symbols, active subcarriers), before noise of power 1 is added.
        sent: The points, in the same shape.
        constellation: The QAM that they are from.
    """
    sent_amplitudes = np.abs(sent)
    turned = received * (sent.conj() / sent_amplitudes)
    lines = _fit(_moments_of(sent_amplitudes, turned.real))
    snrs = 0.5 / lines.restored_variance(lines.error_variances(sent_amplitudes, turned) + 0.5)
    exponent_per_snr = 2 * constellation.unit_distance**2 / _EXPONENT_DIVISOR
    # Relative to the worst, so that nothing underflows.
    worst = float(snrs.min())
    mean_bound = float(np.exp((worst - snrs) * exponent_per_snr).mean())
    return 10 * math.log10(worst - math.log(mean_bound) / exponent_per_snr + _TINY)
