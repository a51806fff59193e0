"""A user's channel state information (CSI): its estimate of the channel from each antenna.

The precoder cancels the channel as the user reported it. Since then the user's oscillator phase and its
timing have moved, and the receiver must undo exactly that. So each new estimate gets a common phase and timing
correction against the earlier ones. All reports then share one phase and one timing, and the correction of a
frame's own sounding is what its data needs, whichever report the base station used.
"""

import cmath
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.fourier import dft
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.training import sounding_code, training_sequence

# Directions this far under the strongest, 60 dB, hold next to nothing of any path, and their full share of noise.
_SUBSPACE_FLOOR = 1e-3
# The subspace leaves at least so many dimensions, in which the noise is measured.
_NOISE_DIMENSIONS = 2
# The average never stops following the channel: it forgets within about 20 frames.
_LEAST_KALMAN_GAIN = 0.05
# Long enough to steady the noise level, and short enough to follow a change of gain.
_NOISE_MEMORY_FRAMES = 16
# The rough timing is then within 1/16 of a sample, or 11 degrees at the band's edge, where a linear fit holds.
_ALIGNMENT_OVERSAMPLING = 8
# A sounding this much noisier than usual was hit by interference,
_HIT_NOISE_RATIO = 3.0
# unless that goes on for more than so many frames: then it is the new noise level.
_MOST_HITS_IN_A_ROW = 12
# Without noise, rounding is no hit. So the usual noise is taken to be at least this share of the channel's power.
_LEAST_USUAL_NOISE = 1e-6
# The SNR that a report states is at most 90 dB,
_LEAST_REPORTED_NOISE = 1e-9
# and its noise is not zero in single precision.
_LEAST_NOISE_POWER = 1e-36


@lru_cache(maxsize=16)
def prefix_subspace(config: FrameConfig) -> Array:
    """(active subcarriers, rank), orthonormal: the soundings of paths within half a prefix of zero delay."""
    tones = config.carrier_indices[config.active]
    reach = min(config.cp_length, config.num_carriers // 2) / 2
    # Just under half a sample apart, which covers the paths between samples too.
    delays = np.linspace(-reach, reach, int(4 * reach) + 2)
    responses = _training_spectrum(config) * np.exp(-2j * np.pi * np.outer(tones, delays) / config.num_carriers)
    vectors, strengths, _ = np.linalg.svd(responses, full_matrices=False)
    basis = vectors[:, strengths > _SUBSPACE_FLOOR * strengths[0]]
    return basis[:, : len(tones) - _NOISE_DIMENSIONS]


def _training_spectrum(config: FrameConfig) -> Array:
    """(active subcarriers, 1)."""
    return fft.fft(training_sequence(config), norm="ortho")[config.active, None]


class ChannelTracker:
    """Estimates the channel from each frame's sounding. A frame that `is_hit` changes none of the attributes.

    Args:
        config: The frame configuration.

    Attributes:
        estimate: (active subcarriers, antennas), the newest frame's own, for samples of modulus 1.
        channel: The same, averaged while it stays still.
        noise_power: On one subcarrier.
        estimate_error_power: What the error of `estimate` adds to that noise.
        error_power: What the error and the ageing of `channel` add to it.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._tones = config.carrier_indices[config.active]
        self._training = _training_spectrum(config)
        self._training_energy = mean_power(self._training) * config.num_active
        self._despreader = sounding_code(config.num_antennas).conj() / config.num_antennas
        self._basis = prefix_subspace(config)
        self._adjoint = self._basis.conj().T

        self.estimate = np.zeros((config.num_active, config.num_antennas), complex)
        self.channel = self.estimate
        self.noise_power = 0.0
        self.estimate_error_power = 0.0
        self.error_power = 0.0
        # Of one entry of `channel`.
        self._channel_variance = 0.0
        self._frames = 0
        self._hits_in_a_row = 0

    @property
    def is_hit(self) -> bool:
        """Whether interference hit the newest sounding."""
        return self._hits_in_a_row > 0

    @property
    def reported_noise_power(self) -> float:
        """A simulation without noise would otherwise report none, and no margin could be set against that."""
        return max(self.noise_power, _LEAST_REPORTED_NOISE * mean_power(self.channel), _LEAST_NOISE_POWER)

    def on_all_carriers(self, channel: Array) -> Array:
        """(active subcarriers, antennas) as (carriers, antennas), with zero on the others."""
        padded = np.zeros((self._config.num_carriers, self._config.num_antennas), complex)
        padded[self._config.active] = channel
        return padded

    def update(self, sounding: Array, weights: Array | None = None) -> Array:
        """Take a frame's sounding, and return what undoes its phase and timing on each active subcarrier.

        Args:
            sounding: (sounding symbols, active subcarriers).
            weights: (active subcarriers,), the usual noise over each one's own.
        """
        estimate, noise_power = self._least_squares(sounding, weights)
        correction = self._alignment(estimate)
        self._watch_for_hits(noise_power)
        if self.is_hit:
            return correction

        self._frames += 1
        # The first frames are forgotten quickly: the receiver was still settling.
        weight = max(3 / (self._frames + 2), 1 / _NOISE_MEMORY_FRAMES)
        self.noise_power += weight * (noise_power - self.noise_power)
        # Despreading averages over the antennas' symbols, and the projection keeps `rank` dimensions of the noise.
        num_antennas = self._config.num_antennas
        rank = self._basis.shape[1]
        estimate_variance = self.noise_power / num_antennas * rank / self._training_energy + 1e-300
        self.estimate = estimate * correction[:, None]
        self.estimate_error_power = num_antennas * estimate_variance
        if self._frames == 1:
            self.channel = estimate
            self._channel_variance = estimate_variance
            self.error_power = self.estimate_error_power
        else:
            self._average(estimate_variance, weight)
        return correction

    def _least_squares(self, sounding: Array, weights: Array | None) -> tuple[Array, float]:
        """The channel whose paths fit in the prefix, and the noise power that is left over."""
        by_antenna = sounding.T @ self._despreader
        if weights is None:
            explained = self._basis @ (self._adjoint @ by_antenna)
        else:
            weighted_adjoint = self._adjoint * weights
            explained = self._basis @ np.linalg.solve(weighted_adjoint @ self._basis, weighted_adjoint @ by_antenna)
        residual = by_antenna - explained
        weighted_residual = residual if weights is None else residual * weights[:, None]
        num_tones, rank = self._basis.shape
        noise_power = float(np.vdot(residual, weighted_residual).real) / (num_tones - rank)
        return explained / self._training, noise_power

    def _alignment(self, estimate: Array) -> Array:
        """(active subcarriers,): the common phase and timing that turn an estimate onto the average."""
        if not self._frames:
            return np.ones(len(self._tones))
        products = (estimate * self.channel.conj()).sum(axis=1)
        padded = np.zeros(_ALIGNMENT_OVERSAMPLING * self._config.num_carriers, complex)
        padded[self._tones] = products
        rough_slope = 2 * np.pi * int(np.abs(dft(padded)).argmax()) / len(padded)
        phases, _ = phase_line(self._tones, products, rough_slope)
        return np.exp(-1j * phases)

    def _watch_for_hits(self, noise_power: float) -> None:
        """Count a hit, or start the noise level anew if it has jumped for good."""
        usual = max(self.noise_power, _LEAST_USUAL_NOISE * mean_power(self.channel))
        if self._frames and noise_power > _HIT_NOISE_RATIO * usual:
            self._hits_in_a_row += 1
        else:
            self._hits_in_a_row = 0
        has_risen = self._hits_in_a_row > _MOST_HITS_IN_A_ROW
        has_fallen = _HIT_NOISE_RATIO**2 * noise_power < self.noise_power
        if has_risen or has_fallen:
            self.noise_power = noise_power
            self._hits_in_a_row = 0

    def _average(self, estimate_variance: float, error_weight: float) -> None:
        """A scalar Kalman filter: it averages while the channel is still, and follows when it moves."""
        innovation = self.estimate - self.channel
        # Whatever the estimate's own noise does not explain is the average's error.
        prior_variance = max(mean_power(innovation) - estimate_variance, self._channel_variance)
        gain = max(prior_variance / (prior_variance + estimate_variance), _LEAST_KALMAN_GAIN)
        self.channel = self.channel + gain * innovation
        self._channel_variance = (1 - gain) * prior_variance
        self.error_power += error_weight * (self._config.num_antennas * prior_variance - self.error_power)


def phase_line(tones: Array, values: Array, rough_slope: float = 0.0) -> tuple[Array, float]:
    """The straight line in phase across the tones that fits `values` best, and its slope.

    Args:
        tones: (tones,), each one's signed distance from DC in subcarriers.
        values: (tones,) complex. The larger ones count for more.
        rough_slope: In radians for each subcarrier. What it leaves must be a small angle across the band.

    Returns:
        The (tones,) phases in radians, and the slope in radians for each subcarrier.
    """
    turned = values
    if rough_slope:
        turned = values * np.exp(-1j * rough_slope * tones)
    common_phase = cmath.phase(turned.sum())
    turned = turned * cmath.exp(-1j * common_phase)
    # For a small angle, the imaginary part is the angle times the magnitude: this is weighted least squares.
    weights = np.abs(turned) + 1e-300
    offsets = tones - weights @ tones / weights.sum()
    extra_slope = float(turned.imag @ offsets / (weights @ offsets**2 + 1e-300))
    return rough_slope * tones + common_phase + extra_slope * offsets, rough_slope + extra_slope
