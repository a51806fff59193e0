"""From a frame's data symbols to the soft bits that a decoder takes."""

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.kernel import kernel
from gr_slpisac.waveform import Constellation

# Soft bits are limited at this many times the margin. Constructive interference carries PSK points far out, which
# makes them no surer than the margin does.
_LIMIT = 2.0


class Demapper:
    """Demaps, descrambles and deinterleaves in one pass.

    Args:
        constellation: The symbols'.
        places: (data symbols, bits of a symbol), each bit's index in the code. Bits that share one add up.
        scrambling: Of the same shape, 1 where a bit was inverted.
        num_code_bits: The code's length. A bit that was not sent stays at 0, which is no opinion.
    """

    def __init__(self, constellation: Constellation, places: Array, scrambling: Array, num_code_bits: int) -> None:
        self._constellation = constellation
        self._places = places
        self._signs = (1 - 2.0 * scrambling).astype(np.float32)
        self._num_code_bits = num_code_bits
        self._kernel = kernel()
        # The size of a soft bit at the constellation's own margin.
        self._nominal = 1.0 if constellation.qam_order else 2 * constellation.unit_distance**2

    def soft_bits(self, received: Array, weights: Array) -> Array:
        """(code bits,): about +1 for a one and -1 for a zero.

        Args:
            received: (data symbols,), at a gain of about 1.
            weights: (data symbols,), up to 1: how far each is trusted.
        """
        constellation = self._constellation
        if self._kernel and constellation.qam_order:
            return self._kernel.qam_soft_bits(
                received, weights, self._places, self._signs, constellation.unit_distance, _LIMIT, self._num_code_bits
            )
        soft_bits = clipped(constellation.soft_bits(received) * (1 / self._nominal), -_LIMIT, _LIMIT)
        soft_bits *= weights[:, None]
        return np.bincount(self._places.ravel(), (soft_bits * self._signs).ravel(), self._num_code_bits)
