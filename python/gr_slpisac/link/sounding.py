"""A user's channel state information (CSI): its estimate of the channel from each antenna.

The precoder cancels the channel as the user reported it. Since then the user's oscillator phase and its
timing have moved, and the receiver must undo exactly that. So each new estimate gets a common phase and timing
correction against the earlier ones. All reports then share one phase and one timing, and the correction of a
frame's own sounding is what its data needs, whichever report the base station used.
"""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.training import sounding_code, training_sequence

_SUBSPACE_FLOOR = 1e-3
_LEAST_GAIN = 0.05
_NOISE_MEMORY_FRAMES = 16
_ALIGNMENT_OVERSAMPLING = 8


class ChannelTracker:
    """`channel` is (active subcarriers, antennas), for samples of modulus 1.

    `noise_power` is per subcarrier. `error_power` is what the estimate's error and ageing add to it.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._tones = config.carrier_indices[config.active]
        self._training = fft.fft(training_sequence(config), norm="ortho")[config.active, None]
        self._decoder = sounding_code(config.num_antennas).conj() / config.num_antennas
        # A response that fits in the prefix lies in this subspace; the rest of a sounding is noise.
        reach = min(config.cp_length, config.num_carriers // 3) / 2
        delays = np.linspace(-reach, reach, int(4 * reach) + 2)
        responses = self._training * np.exp(-2j * np.pi * np.outer(self._tones, delays) / config.num_carriers)
        vectors, strengths, _ = np.linalg.svd(responses, full_matrices=False)
        self._basis = vectors[:, strengths > _SUBSPACE_FLOOR * strengths[0]][:, : len(self._tones) - 2]
        self.channel = np.zeros((len(self._tones), config.num_antennas), complex)
        self.noise_power = self.error_power = self._variance = 0.0
        self._frames = 0

    def update(self, sounding: Array) -> Array:
        """Take (sounding symbols, active subcarriers); return what undoes this frame's phase and timing."""
        (tones, rank), antennas = self._basis.shape, self._config.num_antennas
        decoded = sounding.T @ self._decoder
        explained = self._basis @ (self._basis.conj().T @ decoded)
        estimate = explained / self._training
        self._frames += 1
        # The first frames are forgotten quickly: the receiver was still settling.
        weight = max(3 / (self._frames + 2), 1 / _NOISE_MEMORY_FRAMES)
        noise_power = float(squared_magnitude(decoded - explained).sum()) / (tones - rank)
        self.noise_power += weight * (noise_power - self.noise_power)
        own_variance = self.noise_power / antennas * rank / float(squared_magnitude(self._training).sum()) + 1e-300
        if self._frames == 1:
            self.channel, self._variance, self.error_power = estimate, own_variance, antennas * own_variance
            return np.ones(tones)

        correction = self._alignment((estimate * self.channel.conj()).sum(axis=1))
        change = estimate * correction[:, None] - self.channel
        # A scalar Kalman filter: it averages while the channel is still, and follows when it moves.
        variance = max(float(squared_magnitude(change).mean()) - own_variance, self._variance)
        gain = max(variance / (variance + own_variance), _LEAST_GAIN)
        self.channel, self._variance = self.channel + gain * change, (1 - gain) * variance
        self.error_power += weight * (antennas * variance - self.error_power)
        return correction

    def _alignment(self, products: Array) -> Array:
        padded = np.zeros(_ALIGNMENT_OVERSAMPLING * self._config.num_carriers, complex)
        padded[self._tones] = products
        slope = 2 * np.pi * int(np.abs(fft.fft(padded)).argmax()) / len(padded)
        return np.exp(-1j * phase_line(self._tones, products, slope)[0])


def phase_line(tones: Array, values: Array, rough_slope: float = 0.0) -> tuple[Array, float]:
    """The straight line in phase across the tones that fits `values` best, and its slope."""
    turned = values * np.exp(-1j * rough_slope * tones)
    phase = np.angle(turned.sum())
    turned *= np.exp(-1j * phase)
    weights = np.abs(turned) + 1e-300
    offsets = tones - weights @ tones / weights.sum()
    extra = float(turned.imag @ offsets / (weights @ offsets**2 + 1e-300))
    return rough_slope * tones + phase + extra * offsets, rough_slope + extra
