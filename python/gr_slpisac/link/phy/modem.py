"""Between a block of bytes and one user's symbols in a frame: coding, scrambling and Gray mapping."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Protocol

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.packets import MAX_BLOCK_BYTES
from gr_slpisac.link.phy.header import header_places, header_points
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.scrambling import scrambler, spread
from gr_slpisac.waveform import FrameConfig

# Which bits of the rate-1/2 code are sent. They are the usual patterns for its polynomials, as in IEEE 802.11.
_PUNCTURING = {"2/3": (1, 1, 1, 0), "3/4": (1, 1, 1, 0, 0, 1), "5/6": (1, 1, 1, 0, 0, 1, 1, 0, 0, 1)}
# Constructive interference carries PSK points far out, which makes them no surer than the margin does.
_SUREST = 2.0


class Code(Protocol):
    """A block code that fits a given number of coded bits."""

    data_bits: int

    def encode(self, bits: Array) -> Array: ...

    def decode(self, soft_bits: Array) -> Array:
        """From scaled LLRs, which are about +1 for a one and -1 for a zero."""


def _encode_columns(code: Code, bits: Array, coded_bits: int) -> Array:
    """(coded bits, blocks) for (data bits, blocks), padded with zeros. A code may offer to take all blocks at once."""
    at_once = getattr(code, "encode_columns", None)
    own = at_once(bits) if at_once else np.stack([code.encode(block) for block in bits.T.copy()], axis=1)
    coded = np.zeros((coded_bits, bits.shape[1]), np.uint8)
    coded[: len(own)] = own
    return coded


class Uncoded:
    def __init__(self, coded_bits: int) -> None:
        self.data_bits = coded_bits

    def encode(self, bits: Array) -> Array:
        return bits

    encode_columns = encode

    def decode(self, soft_bits: Array) -> Array:
        return soft_bits > 0


class RateMatched:
    """A code of rate 1/2 at another rate: punctured above, and repeated below."""

    def __init__(self, coded_bits: int, code_rate: Fraction, make_code: Callable[[int], Code]) -> None:
        self._mother_bits = int(coded_bits * code_rate) * 2
        self._mother = make_code(self._mother_bits)
        self.data_bits = self._mother.data_bits
        kept = np.flatnonzero(np.resize(_PUNCTURING.get(str(code_rate), 1), self._mother_bits))
        self._sent = np.resize(kept, coded_bits)
        self._repeats = max(coded_bits / len(kept), 1)

    def encode(self, bits: Array) -> Array:
        return self.encode_columns(bits[:, None])[:, 0]

    def encode_columns(self, bits: Array) -> Array:
        return _encode_columns(self._mother, bits, self._mother_bits).take(self._sent, axis=0)

    def decode(self, soft_bits: Array) -> Array:
        return self._mother.decode(np.bincount(self._sent, soft_bits, self._mother_bits) / self._repeats)


class Modem:
    """One user's bytes to a frame's symbols and back: error correction, interleaving, scrambling and Gray mapping.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
        make_code: Gives the error correction for a number of coded bits; the default is none.
        scheme: The modulation and code rate. With it, the symbols hold its header too, and `make_code` must give a code
            of rate 1/2.
    """

    def __init__(
        self,
        config: FrameConfig,
        user: int,
        make_code: Callable[[int], Code] = Uncoded,
        *,
        scheme: Scheme | None = None,
    ) -> None:
        self.constellation = scheme.constellation if scheme else config.constellations[user]
        order = self.constellation.order
        if order & (order - 1):
            raise InputError(f"packets need a psk_order that is a power of two, not {order}")
        self._shape, places = (config.num_symbols, config.num_active), np.arange(config.symbols_per_frame)
        split: tuple[Array, Array] = header_places(config) if scheme else (places[:0], places)
        self._header, self._data = split
        self._header_points = header_points(scheme, user) if scheme else np.zeros(0)
        layout = np.minimum(np.searchsorted(self._data, places), len(self._data) - 1)
        self._weights = (1 << np.arange(order.bit_length() - 1)[::-1]).astype(np.min_scalar_type(order - 1))
        count = len(self._data) * len(self._weights)
        self._code: Code = (
            make_code(count)
            if not scheme
            else RateMatched(count, scheme.code_rate, make_code)
            if scheme.code_rate < 1
            else Uncoded(count)
        )
        self.block_bytes = min(self._code.data_bits // 8, MAX_BLOCK_BYTES)
        self._points = self.constellation.points[np.argsort(self.constellation.gray_labels)].astype(np.complex64)
        scrambled, self._places = scrambler(user, count), spread(count)
        # (bits of a symbol, places): which coded bit stands there; and what scrambling does to each place's label.
        self._sources = np.argsort(self._places).reshape(-1, len(self._weights))[layout].T.copy()
        self._scrambling = scrambled.reshape(-1, len(self._weights)).astype(self._weights.dtype)[layout] @ self._weights
        self._signs = (1 - 2.0 * scrambled[self._places]).astype(np.float32)
        # A PSK point's soft bits are this large at the constellation's own margin.
        self._nominal = 1.0 if self.constellation.qam_order else 2 * self.constellation.unit_distance**2

    def modulate(self, block: bytes) -> Array:
        """One frame's points, (symbols, active subcarriers).

        Args:
            block: `block_bytes` bytes.
        """
        return self.modulate_all([block])[0]

    def modulate_all(self, blocks: Sequence[bytes]) -> Array:
        """Several frames' points, (blocks, symbols, active subcarriers).

        Args:
            blocks: `block_bytes` bytes for each frame.
        """
        given = np.frombuffer(b"".join(blocks), np.uint8).reshape(len(blocks), -1)
        # With the blocks as the last axis, a bit of every block moves at once.
        bits = np.unpackbits(given, axis=1, count=self._code.data_bits).T.copy()
        planes = _encode_columns(self._code, bits, len(self._places)).take(self._sources, axis=0)
        labels = np.einsum("bnf,b->nf", planes, self._weights)
        symbols = self._points.take(np.bitwise_xor(labels.T, self._scrambling, order="C"))
        symbols[:, self._header] = self._header_points
        return symbols.reshape(len(blocks), *self._shape)

    def demodulate(self, symbols: Array, weights: Array | None = None) -> bytes:
        """The `block_bytes` bytes in one received frame.

        Args:
            symbols: (symbols, active subcarriers), at a gain of about 1.
            weights: Of the same shape and up to 1: how far each symbol's LLRs are trusted.
        """
        soft = self.constellation.soft_bits(symbols.take(self._data)) * (1 / self._nominal)
        soft = clipped(soft, -_SUREST, _SUREST)
        if weights is not None:
            soft *= weights.take(self._data)[:, None]
        return np.packbits(self._code.decode(soft.take(self._places) * self._signs)).tobytes()[: self.block_bytes]


class Modems(dict[Scheme, Modem]):
    """One user's modem for each scheme, made when it is first needed."""

    def __init__(self, config: FrameConfig, user: int, make_code: Callable[[int], Code]) -> None:
        self._arguments = (config, user, make_code)

    def __missing__(self, scheme: Scheme) -> Modem:
        self[scheme] = Modem(*self._arguments, scheme=scheme)
        return self[scheme]
