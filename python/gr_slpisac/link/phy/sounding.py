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

_SUBSPACE_FLOOR = 1e-3
_LEAST_GAIN = 0.05
_NOISE_MEMORY_FRAMES = 16
_ALIGNMENT_OVERSAMPLING = 8
# A sounding this much noisier than usual was hit by interference, unless that goes on for so many frames.
_HIT, _MOST_HITS = 3.0, 12


@lru_cache(maxsize=16)
def prefix_subspace(config: FrameConfig) -> Array:
    """(active subcarriers, rank), orthonormal: the soundings of paths within half a prefix of zero delay."""
    tones = config.carrier_indices[config.active]
    training = fft.fft(training_sequence(config), norm="ortho")[config.active, None]
    reach = min(config.cp_length, config.num_carriers // 2) / 2
    delays = np.linspace(-reach, reach, int(4 * reach) + 2)
    responses = training * np.exp(-2j * np.pi * np.outer(tones, delays) / config.num_carriers)
    vectors, strengths, _ = np.linalg.svd(responses, full_matrices=False)
    return vectors[:, strengths > _SUBSPACE_FLOOR * strengths[0]][:, : len(tones) - 2]


class ChannelTracker:
    """`channel` is (active subcarriers, antennas), for samples of modulus 1, averaged while it stays still.

    `noise_power` is per subcarrier. `error_power` is what the estimate's error and ageing add to it.
    `estimate` is the newest frame's own, with `estimate_error_power`. A frame that `is_hit` changes none of them.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._tones = config.carrier_indices[config.active]
        self._training = fft.fft(training_sequence(config), norm="ortho")[config.active, None]
        self._decoder = sounding_code(config.num_antennas).conj() / config.num_antennas
        self._basis, self._training_energy = prefix_subspace(config), mean_power(self._training) * config.num_active
        self._adjoint = self._basis.conj().T
        self.channel = self.estimate = np.zeros((len(self._tones), config.num_antennas), complex)
        self.noise_power = self.error_power = self.estimate_error_power = self._variance = 0.0
        self._frames = self._hits = 0

    @property
    def is_hit(self) -> bool:
        return self._hits > 0

    def update(self, sounding: Array, weights: Array | None = None) -> Array:
        """Take a frame's sounding, and return what undoes its phase and timing on each active subcarrier.

        Args:
            sounding: (sounding symbols, active subcarriers).
            weights: (active subcarriers,), the usual noise over each one's own.
        """
        (tones, rank), antennas = self._basis.shape, self._config.num_antennas
        decoded = sounding.T @ self._decoder
        if weights is None:
            explained = self._basis @ (self._adjoint @ decoded)
        else:
            weighted = self._adjoint * weights
            explained = self._basis @ np.linalg.solve(weighted @ self._basis, weighted @ decoded)
        estimate, left = explained / self._training, decoded - explained
        noise_power = float(np.vdot(left, left if weights is None else left * weights[:, None]).real) / (tones - rank)
        correction = self._alignment((estimate * self.channel.conj()).sum(axis=1)) if self._frames else np.ones(tones)
        # Without noise, rounding is no hit.
        usual = max(self.noise_power, 1e-6 * mean_power(self.channel))
        self._hits = self._hits + 1 if self._frames and noise_power > _HIT * usual else 0
        if 0 < self._hits <= _MOST_HITS:
            return correction
        if self._hits or _HIT**2 * noise_power < self.noise_power:
            self.noise_power, self._hits = noise_power, 0

        self._frames += 1
        # The first frames are forgotten quickly: the receiver was still settling.
        weight = max(3 / (self._frames + 2), 1 / _NOISE_MEMORY_FRAMES)
        self.noise_power += weight * (noise_power - self.noise_power)
        own_variance = self.noise_power / antennas * rank / self._training_energy + 1e-300
        self.estimate, self.estimate_error_power = estimate * correction[:, None], antennas * own_variance
        if self._frames == 1:
            self.channel, self._variance, self.error_power = estimate, own_variance, antennas * own_variance
            return correction

        change = self.estimate - self.channel
        # A scalar Kalman filter: it averages while the channel is still, and follows when it moves.
        variance = max(mean_power(change) - own_variance, self._variance)
        gain = max(variance / (variance + own_variance), _LEAST_GAIN)
        self.channel, self._variance = self.channel + gain * change, (1 - gain) * variance
        self.error_power += weight * (antennas * variance - self.error_power)
        return correction

    def _alignment(self, products: Array) -> Array:
        padded = np.zeros(_ALIGNMENT_OVERSAMPLING * self._config.num_carriers, complex)
        padded[self._tones] = products
        slope = 2 * np.pi * int(np.abs(dft(padded)).argmax()) / len(padded)
        return np.exp(-1j * phase_line(self._tones, products, slope)[0])


def phase_line(tones: Array, values: Array, rough_slope: float = 0.0) -> tuple[Array, float]:
    """The straight line in phase across the tones that fits `values` best, and its slope."""
    turned = values * np.exp(-1j * rough_slope * tones) if rough_slope else values
    phase = cmath.phase(turned.sum())
    turned = turned * cmath.exp(-1j * phase)
    weights = np.abs(turned) + 1e-300
    offsets = tones - weights @ tones / weights.sum()
    extra = float(turned.imag @ offsets / (weights @ offsets**2 + 1e-300))
    return rough_slope * tones + phase + extra * offsets, rough_slope + extra
