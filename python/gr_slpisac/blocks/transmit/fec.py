"""Forward error correction: gr-fec's rate-1/2 convolutional code of constraint length 7."""

import ctypes

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.errors import InputError

_CONSTRAINT_LENGTH = 7
_MEMORY_BITS = _CONSTRAINT_LENGTH - 1
# The usual 133 and 171 in octal, with their bits reversed as gr-fec takes them.
_POLYNOMIALS = [109, 79]
# For each output: the delays of the input bits that it adds up.
_DELAYS = [[delay for delay in range(_CONSTRAINT_LENGTH) if each >> delay & 1] for each in _POLYNOMIALS]
# The decoder takes bytes, with this for no opinion.
_SOFT_ZERO = 128
# A modem limits its soft bits at 2, which then stays well within a byte.
_SOFT_SCALE = 40

# The decoder's binding takes its buffers as capsules.
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class ConvolutionalCode:
    """Each block is terminated, so that a lost frame costs no other.

    Args:
        coded_bits: The room for one block. `data_bits` is the whole bytes that fit in it.
    """

    def __init__(self, coded_bits: int) -> None:
        from gnuradio import fec

        self.data_bits = (coded_bits // 2 - _MEMORY_BITS) // 8 * 8
        if self.data_bits <= 0:
            raise InputError(f"a frame of {coded_bits} bits for each user is too short for error correction")
        inverse_rate = len(_POLYNOMIALS)
        start_state = 0
        end_state = -1
        is_padded = False
        self._decoder = fec.cc_decoder.make(
            self.data_bits,
            _CONSTRAINT_LENGTH,
            inverse_rate,
            _POLYNOMIALS,
            start_state,
            end_state,
            fec.CC_TERMINATED,
            is_padded,
        )
        # The two outputs take turns.
        self._output_order = np.arange(2 * (self.data_bits + _MEMORY_BITS)).reshape(2, -1).T.ravel()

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
        return outputs.reshape(-1, num_blocks).take(self._output_order, axis=0)

    def decode(self, soft_bits: Array) -> Array:
        """(data bits,), from (coded bits,) that are about +1 for a one and -1 for a zero."""
        soft_bytes = clipped(_SOFT_ZERO + _SOFT_SCALE * soft_bits, 0, 255).astype(np.uint8)
        bits = np.zeros(self.data_bits, np.uint8)
        # The decoder is called directly, since each frame may have another MCS.
        self._decoder.generic_work(_capsule_of(soft_bytes), _capsule_of(bits))
        return bits


def _capsule_of(array: Array) -> object:
    return _new_capsule(array.ctypes.data, None, None)
