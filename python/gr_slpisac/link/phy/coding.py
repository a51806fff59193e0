"""What a modem asks of an error-correcting code, and other rates made from a code of rate 1/2."""

from collections.abc import Callable
from fractions import Fraction
from typing import Protocol

import numpy as np

from gr_slpisac.arrays import Array

# Which bits of the rate-1/2 code are sent. They are the usual patterns for its polynomials, as in IEEE 802.11.
_PUNCTURING = {
    Fraction(2, 3): (1, 1, 1, 0),
    Fraction(3, 4): (1, 1, 1, 0, 0, 1),
    Fraction(5, 6): (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
}
_NO_PUNCTURING = (1,)


class Code(Protocol):
    """A block code that fits a given number of coded bits. It may also have `encode_columns`, for many blocks."""

    data_bits: int

    def encode(self, bits: Array) -> Array:
        """From (data bits,) to at most the coded bits."""

    def decode(self, soft_bits: Array) -> Array:
        """From scaled LLRs, which are about +1 for a one and -1 for a zero."""


# Gives a code for a number of coded bits.
CodeFactory = Callable[[int], Code]


def encode_blocks(code: Code, bits: Array, coded_bits: int) -> Array:
    """(coded bits, blocks) for (data bits, blocks), padded with zeros."""
    if hasattr(code, "encode_columns"):
        encoded = code.encode_columns(bits)
    else:
        encoded = np.stack([code.encode(block) for block in bits.T.copy()], axis=1)
    padded = np.zeros((coded_bits, bits.shape[1]), np.uint8)
    padded[: len(encoded)] = encoded
    return padded


class Uncoded:
    """The code of rate 1."""

    def __init__(self, coded_bits: int) -> None:
        self.data_bits = coded_bits

    def encode(self, bits: Array) -> Array:
        return bits

    encode_columns = encode

    def decode(self, soft_bits: Array) -> Array:
        return soft_bits > 0


class RateMatched:
    """A mother code of rate 1/2 at another rate: punctured above, and repeated below.

    Args:
        coded_bits: The bits that are sent.
        code_rate: One of `CODE_RATES`, under 1.
        make_code: Gives the mother code.

    Attributes:
        mother: That code.
        mother_bits: Its length.
        mother_places: (coded bits,), the place there of each bit that is sent. It starts over if there is room.
    """

    def __init__(self, coded_bits: int, code_rate: Fraction, make_code: CodeFactory) -> None:
        self.mother_bits = int(coded_bits * code_rate) * 2
        self.mother = make_code(self.mother_bits)
        self.data_bits = self.mother.data_bits
        pattern = _PUNCTURING.get(code_rate, _NO_PUNCTURING)
        kept = np.flatnonzero(_repeated(np.array(pattern), self.mother_bits))
        self.mother_places = _repeated(kept, coded_bits)
        self._repeats = max(coded_bits / len(kept), 1)

    def encode(self, bits: Array) -> Array:
        return self.encode_columns(bits[:, None])[:, 0]

    def encode_columns(self, bits: Array) -> Array:
        return encode_blocks(self.mother, bits, self.mother_bits).take(self.mother_places, axis=0)

    def decode(self, soft_bits: Array) -> Array:
        # Repeated bits add up, and punctured ones stay at 0, which is no opinion.
        return self.decode_combined(np.bincount(self.mother_places, soft_bits, self.mother_bits))

    def decode_combined(self, soft_bits: Array) -> Array:
        """From (mother bits,): for each, the sum of the soft bits that were sent for it."""
        return self.mother.decode(soft_bits if self._repeats == 1 else soft_bits / self._repeats)


def _repeated(values: Array, count: int) -> Array:
    """As `np.resize`, which takes milliseconds to repeat a short pattern over a long frame."""
    return np.tile(values, -(-count // max(len(values), 1)))[:count]
