"""Which subcarriers and which OFDM symbols have more noise than the rest, so that the decoder trusts them less."""

import numpy as np

from gr_slpisac.arrays import Array, mean_power, middle, squared_magnitude

# Three pilots give a rough variance, so it is averaged over frames.
_MEMORY_FRAMES = 16
# Until so many frames are in, there is no usual noise to judge a frame by.
_LEARNING_FRAMES = _MEMORY_FRAMES // 4
# Noise counts as a subcarrier's or a symbol's own from this much, 4 dB, over the usual.
_NOISY = 2.5
# A subcarrier's weight stays over -40 dB, which keeps the channel's weighted fit well conditioned.
_MOST_EXCESS = 1e4
# The mean of fewer unused subcarriers is too rough to show interference.
_FEWEST_UNUSED_CARRIERS = 4
# The precoder may leak this share of the payload's power into them, -13 dB, and that is no interference.
_PRECODER_LEAKAGE = 0.05


class ToneNoise:
    """Narrowband interference, such as what a tone leaves, from the noise on the pilots.

    Args:
        num_active: The number of active subcarriers.

    Attributes:
        excess: (active subcarriers,), the noise power that each has beyond the usual; 0 for most.
        is_burst: Whether the newest frame's pilots were far noisier than usual, across the band.
    """

    def __init__(self, num_active: int) -> None:
        self._mean = np.zeros(num_active)
        self._usual = 0.0
        self._frames = 0
        self.excess = np.zeros(num_active)
        self.is_burst = False

    def update(self, pilot_noise: Array) -> None:
        """Take one frame's (active subcarriers,) noise powers."""
        median = middle(pilot_noise)
        if self._frames < _LEARNING_FRAMES or median < _NOISY * self._usual:
            self._frames = min(self._frames + 1, _MEMORY_FRAMES)
            self._mean += (pilot_noise - self._mean) / self._frames
        else:
            # Interference on all subcarriers at once says nothing of any. If it lasts, the usual creeps up to it.
            self._mean *= 1 + 1 / _MEMORY_FRAMES
        self._usual = middle(self._mean)
        # A mean of few frames scatters more, so it must stand out further.
        threshold = _NOISY * (1 + _LEARNING_FRAMES / self._frames) * self._usual
        self.excess = np.where(self._mean > threshold, self._mean - self._usual, 0.0)
        self.is_burst = median > _NOISY**2 * (self._usual + 1e-300)

    def weights(self) -> Array | None:
        """(active subcarriers,): the usual noise over each one's own; None if all are alike."""
        if not np.count_nonzero(self.excess):
            return None
        return 1 / (1 + np.minimum(self.excess / (self._usual + 1e-300), _MOST_EXCESS))


def symbol_excess(payload: Array, unused_carriers: Array, noise_power: float) -> Array:
    """(symbols,): the power of wideband interference in each OFDM symbol, as the unused subcarriers show it; or 0.

    Args:
        payload: (symbols, carriers).
        unused_carriers: The indices of the guard bands and of a null at DC.
        noise_power: The usual, on one subcarrier.
    """
    if len(unused_carriers) < _FEWEST_UNUSED_CARRIERS:
        return np.zeros(len(payload))
    powers = squared_magnitude(payload.take(unused_carriers, axis=1)).sum(axis=1) / len(unused_carriers)
    # A burst may cover most of a frame, so the quietest eighth is the reference. That reads low, hence the 2.
    quiet = max(np.sort(powers)[len(powers) // 8], noise_power)
    threshold = max(2 * _NOISY * quiet, _PRECODER_LEAKAGE * mean_power(payload))
    return np.where(powers > threshold, powers, 0.0)
