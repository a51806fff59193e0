"""Forward error correction: gr-fec's rate-1/2 convolutional code of constraint length 7."""

import ctypes

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.errors import InputError

_CONSTRAINT_LENGTH, _POLYNOMIALS = 7, [109, 79]
_DELAYS = [[delay for delay in range(_CONSTRAINT_LENGTH) if each >> delay & 1] for each in _POLYNOMIALS]
_SOFT_SCALE = 40

_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class ConvolutionalCode:
    """Each block is terminated, so that a lost frame costs no other."""

    def __init__(self, coded_bits: int) -> None:
        from gnuradio import fec

        self.data_bits = (coded_bits // 2 - _CONSTRAINT_LENGTH + 1) // 8 * 8
        if self.data_bits <= 0:
            raise InputError(f"a frame of {coded_bits} bits for each user is too short for error correction")
        common = (self.data_bits, _CONSTRAINT_LENGTH, 2, _POLYNOMIALS, 0)
        self._decoder = fec.cc_decoder.make(*common, -1, fec.CC_TERMINATED, False)
        self._interleaved = np.arange(2 * (self.data_bits + _CONSTRAINT_LENGTH - 1)).reshape(2, -1).T.ravel()

    def encode(self, bits: Array) -> Array:
        return self.encode_columns(np.asarray(bits)[:, None])[:, 0]

    def encode_columns(self, bits: Array) -> Array:
        """(data bits, blocks) to (coded bits, blocks). gr-fec's encoder gives the same, but a bit at a time."""
        memory = _CONSTRAINT_LENGTH - 1
        padded = np.zeros((len(bits) + 2 * memory, bits.shape[1]), np.uint8)
        padded[memory:-memory] = bits
        outputs = np.zeros((len(_DELAYS), len(bits) + memory, bits.shape[1]), np.uint8)
        for output, delays in zip(outputs, _DELAYS, strict=True):
            for delay in delays:
                output ^= padded[memory - delay : len(padded) - delay]
        return outputs.reshape(-1, bits.shape[1]).take(self._interleaved, axis=0)

    def decode(self, soft_bits: Array) -> Array:
        given = clipped(128 + _SOFT_SCALE * soft_bits, 0, 255).astype(np.uint8)
        bits = np.zeros(self.data_bits, np.uint8)
        # The decoder is called directly, since each frame may have another scheme.
        self._decoder.generic_work(*(_new_capsule(each.ctypes.data, None, None) for each in (given, bits)))
        return bits
