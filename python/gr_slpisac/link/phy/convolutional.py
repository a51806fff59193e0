"""The link's convolutional code, of rate 1/2 and constraint length 7, with a Viterbi decoder in NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError

CONSTRAINT_LENGTH = 7
# The usual 133 and 171 in octal, with their bits reversed as gr-fec takes them.
POLYNOMIALS = [109, 79]
_MEMORY_BITS = CONSTRAINT_LENGTH - 1
_STATES = 1 << _MEMORY_BITS
# For each output: the delays of the input bits that it adds up.
_DELAYS = [[delay for delay in range(CONSTRAINT_LENGTH) if each >> delay & 1] for each in POLYNOMIALS]
# (states, outputs), +1 or -1: what is sent on entering a state, if the bit that leaves the register is 0. Both
# polynomials tap that bit, so a 1 gives the opposite.
_SIGNS = np.array([[2 * ((state & each).bit_count() % 2) - 1 for each in POLYNOMIALS] for state in range(_STATES)])

# NumPy is slow for each step, so a block is decoded as many windows side by side. Each decides so many bits,
_WINDOW_BITS = 256
# and looks so much further both ways. By then the paths have merged, even when punctured to a rate of 5/6.
_OVERLAP_BITS = 128
# Before and after a block the register holds zeros, which is surer than any soft bit.
_SURE_ZERO = -16.0


class ViterbiCode:
    """Each block is terminated, so that a lost frame costs no other.

    Args:
        coded_bits: The room for one block. `data_bits` is the whole bytes that fit in it.
    """

    def __init__(self, coded_bits: int) -> None:
        self.data_bits = (coded_bits // 2 - _MEMORY_BITS) // 8 * 8
        if self.data_bits <= 0:
            raise InputError(f"a frame of {coded_bits} bits for each user is too short for error correction")

    def encode(self, bits: Array) -> Array:
        """(data bits,) to (coded bits,)."""
        return self.encode_columns(np.asarray(bits)[:, None])[:, 0]

    def encode_columns(self, bits: Array) -> Array:
        """(data bits, blocks) to (coded bits, blocks). gr-fec's encoder gives the same, but a bit at a time."""
        num_bits, num_blocks = bits.shape
        # The register starts at zero, and the tail brings it back there.
        padded = np.zeros((num_bits + 2 * _MEMORY_BITS, num_blocks), np.uint8)
        padded[_MEMORY_BITS:-_MEMORY_BITS] = bits
        outputs = np.zeros((len(_DELAYS), num_bits + _MEMORY_BITS, num_blocks), np.uint8)
        for output, delays in zip(outputs, _DELAYS, strict=True):
            for delay in delays:
                output ^= padded[_MEMORY_BITS - delay : len(padded) - delay]
        # The two outputs take turns.
        return np.stack(list(outputs), axis=1).reshape(-1, num_blocks)

    def decode(self, soft_bits: Array) -> Array:
        """(data bits,), from (coded bits,) that are about +1 for a one and -1 for a zero."""
        pairs = np.reshape(soft_bits[: 2 * (self.data_bits + _MEMORY_BITS)], (-1, 2))
        num_windows = -(-len(pairs) // _WINDOW_BITS)
        padded = np.full((num_windows * _WINDOW_BITS + 2 * _OVERLAP_BITS, 2), _SURE_ZERO, np.float32)
        padded[_OVERLAP_BITS:][: len(pairs)] = pairs
        windows = sliding_window_view(padded, _WINDOW_BITS + 2 * _OVERLAP_BITS, axis=0)[::_WINDOW_BITS]
        bits = _likeliest_bits(windows.T.copy())
        return bits[_OVERLAP_BITS:-_OVERLAP_BITS].T.ravel()[: self.data_bits]


def _likeliest_bits(soft_bits: Array) -> Array:
    """(steps, windows), from (steps, outputs, windows). A state is the last bits, with the newest lowest."""
    num_steps, _, num_windows = soft_bits.shape
    signs = _SIGNS.astype(np.float32)
    scores = np.zeros((_STATES, num_windows), np.float32)
    has_dropped_one = np.empty((num_steps, _STATES, num_windows), bool)
    for step in range(num_steps):
        agreements = signs @ soft_bits[step]
        after_zero = scores[: _STATES // 2].repeat(2, axis=0) + agreements
        after_one = scores[_STATES // 2 :].repeat(2, axis=0) - agreements
        np.greater(after_one, after_zero, out=has_dropped_one[step])
        scores = np.maximum(after_zero, after_one)

    bits = np.empty((num_steps, num_windows), np.uint8)
    windows = np.arange(num_windows)
    states = scores.argmax(axis=0)
    for step in reversed(range(num_steps)):
        bits[step] = states & 1
        states = (states + _STATES * has_dropped_one[step, states, windows]) >> 1
    return bits
