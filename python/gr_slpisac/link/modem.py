"""Between a block of bytes and one user's symbols in a frame: coding, scrambling and Gray mapping."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.link.packets import MAX_BLOCK_BYTES
from gr_slpisac.waveform import FrameConfig

_SCRAMBLER_BITS, _SCRAMBLER_USER_STEP = 15, 127


class Code(Protocol):
    """A block code that fits a given number of coded bits."""

    data_bits: int

    def encode(self, bits: Array) -> Array: ...

    def decode(self, soft_bits: Array) -> Array:
        """From scaled LLRs, which are about +1 for a one and -1 for a zero."""


class Uncoded:
    def __init__(self, coded_bits: int) -> None:
        self.data_bits = coded_bits

    def encode(self, bits: Array) -> Array:
        return bits

    def decode(self, soft_bits: Array) -> Array:
        return soft_bits > 0


class Modem:
    """`make_code(coded_bits)` gives the error correction; the default is none."""

    def __init__(self, config: FrameConfig, user: int, make_code: Callable[[int], Code] = Uncoded) -> None:
        from scipy.signal import max_len_seq

        self.constellation = config.constellations[user]
        order = self.constellation.order
        if order & (order - 1):
            raise InputError(f"packets need a psk_order that is a power of two, not {order}")
        self._shape = (config.num_symbols, config.num_active)
        self._weights = 1 << np.arange(order.bit_length() - 1)[::-1]
        count = config.symbols_per_frame * len(self._weights)
        self._code = make_code(count)
        self.block_bytes = min(self._code.data_bits // 8, MAX_BLOCK_BYTES)

        self._points = self.constellation.points[np.argsort(self.constellation.gray_labels)].astype(np.complex64)
        sequence = max_len_seq(_SCRAMBLER_BITS)[0].astype(np.uint8)
        self._scrambler = np.resize(np.roll(sequence, -_SCRAMBLER_USER_STEP * (user + 1)), count)
        # A stride near the golden section spreads a code's neighbouring bits over the band and the frame.
        stride = next(step for step in range(round(0.382 * count) + 1, 2 * count + 2) if math.gcd(step, count) == 1)
        self._places = np.arange(count) * stride % count

    def modulate(self, block: bytes) -> Array:
        """(symbols, active subcarriers) for `block_bytes` bytes."""
        coded = self._code.encode(np.unpackbits(np.frombuffer(block, np.uint8), count=self._code.data_bits))
        bits = self._scrambler.copy()
        bits[self._places[: len(coded)]] ^= coded
        return self._points[bits.reshape(-1, len(self._weights)) @ self._weights].reshape(self._shape)

    def demodulate(self, symbols: Array) -> bytes:
        """The bytes in received symbols whose gain is about 1."""
        unscrambled = self.constellation.soft_bits(symbols).reshape(-1) * (1 - 2.0 * self._scrambler)
        return np.packbits(self._code.decode(unscrambled[self._places])).tobytes()[: self.block_bytes]
