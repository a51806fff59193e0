"""Between a block of bytes and one user's symbols in a frame.

bytes -> code -> interleaver -> scrambler -> Gray mapping -> the places that the header leaves free
"""

from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.packets import MAX_BLOCK_BYTES
from gr_slpisac.link.phy.coding import Code, CodeFactory, RateMatched, Uncoded, encode_blocks
from gr_slpisac.link.phy.header import header_places, header_points
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.scrambling import scrambler, spread
from gr_slpisac.link.phy.soft_bits import Demapper
from gr_slpisac.waveform import FrameConfig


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
        self, config: FrameConfig, user: int, make_code: CodeFactory = Uncoded, *, scheme: Scheme | None = None
    ) -> None:
        self.constellation = scheme.constellation if scheme else config.constellations[user]
        order = self.constellation.order
        if order.bit_count() != 1:
            raise InputError(f"packets need a psk_order that is a power of two, not {order}")
        bits_per_symbol = order.bit_length() - 1
        self._frame_shape = (config.num_symbols, config.num_active)

        # Places count through a frame's symbols and subcarriers.
        all_places = np.arange(config.symbols_per_frame)
        self._header_places: Array = all_places[:0]
        self._data_places: Array = all_places
        self._header_points: Array = np.zeros(0)
        if scheme:
            self._header_places, self._data_places = header_places(config)
            self._header_points = header_points(scheme, user)

        coded_bits = len(self._data_places) * bits_per_symbol
        code = _code_for(scheme, coded_bits, make_code)
        self.block_bytes = min(code.data_bits // 8, MAX_BLOCK_BYTES)
        # Both are (data symbols, bits of a symbol). A place is an index into the output of `self._code`.
        scrambling = scrambler(user, coded_bits).reshape(-1, bits_per_symbol)
        code_places = np.empty(scrambling.shape, np.intp)
        if isinstance(code, RateMatched):
            # Puncturing and interleaving then move each bit only once.
            self._code = code.mother
            self._code_bits = code.mother_bits
            self._decode = code.decode_combined
            code_places.ravel()[spread(coded_bits)] = code.mother_places
        else:
            self._code = code
            self._code_bits = coded_bits
            self._decode = code.decode
            code_places.ravel()[spread(coded_bits)] = np.arange(coded_bits)
        self._demapper = Demapper(self.constellation, code_places, scrambling, self._code_bits)

        # For sending. A label is a symbol's bits as a number, the first bit highest.
        label_type = np.min_scalar_type(order - 1)
        self._bit_values = (1 << np.arange(bits_per_symbol)[::-1]).astype(label_type)
        in_label_order = np.argsort(self.constellation.gray_labels)
        self._points_by_label = self.constellation.points[in_label_order].astype(np.complex64)
        # A header's place first repeats a data symbol beside it, so that one gather fills the frame.
        data_symbol_at = np.minimum(np.searchsorted(self._data_places, all_places), len(self._data_places) - 1)
        # (bits of a symbol, places).
        self._code_bit_at = code_places[data_symbol_at].T.copy()
        self._scrambling_labels = scrambling.astype(label_type)[data_symbol_at] @ self._bit_values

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
        data = np.frombuffer(b"".join(blocks), np.uint8).reshape(len(blocks), -1)
        # With the blocks as the last axis, a bit of every block moves at once.
        data_bits = np.unpackbits(data, axis=1, count=self._code.data_bits).T.copy()
        coded = encode_blocks(self._code, data_bits, self._code_bits)
        interleaved = coded.take(self._code_bit_at, axis=0)
        labels = (interleaved * self._bit_values[:, None, None]).sum(axis=0, dtype=self._bit_values.dtype)
        scrambled = np.bitwise_xor(labels.T, self._scrambling_labels, order="C")
        symbols = self._points_by_label.take(scrambled)
        symbols[:, self._header_places] = self._header_points
        return symbols.reshape(len(blocks), *self._frame_shape)

    def demodulate(self, symbols: Array, weights: Array | None = None) -> bytes:
        """The `block_bytes` bytes in one received frame.

        Args:
            symbols: (symbols, active subcarriers), at a gain of about 1.
            weights: Of the same shape and up to 1: how far each symbol's LLRs are trusted.
        """
        places = self._data_places
        data_weights = np.ones(len(places)) if weights is None else weights.take(places)
        data_bits = self._decode(self._demapper.soft_bits(symbols.take(places), data_weights))
        return np.packbits(data_bits).tobytes()[: self.block_bytes]


def _code_for(mcs: Scheme | None, coded_bits: int, make_code: CodeFactory) -> Code:
    if mcs is None:
        return make_code(coded_bits)
    if mcs.code_rate == 1:
        return Uncoded(coded_bits)
    return RateMatched(coded_bits, mcs.code_rate, make_code)


class Modems(dict[Scheme, Modem]):
    """One user's modem for each MCS, made when it is first needed. It takes the first arguments of `Modem`."""

    def __init__(self, config: FrameConfig, user: int, make_code: CodeFactory) -> None:
        self._config = config
        self._user = user
        self._make_code = make_code

    def __missing__(self, mcs: Scheme) -> Modem:
        self[mcs] = Modem(self._config, self._user, self._make_code, scheme=mcs)
        return self[mcs]
