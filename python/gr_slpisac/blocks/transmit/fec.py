"""Forward error correction from gr-fec: the rate-1/2 convolutional code of constraint length 7."""

import ctypes
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.errors import InputError

_CONSTRAINT_LENGTH, _POLYNOMIALS = 7, [109, 79]
_SOFT_SCALE = 40

_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _run(coder: Any, given: Array, count: int) -> Array:
    # gr-fec's coders are called directly: a frame's bits must be coded in step with the choice of users.
    result = np.zeros(count, np.uint8)
    coder.generic_work(_new_capsule(given.ctypes.data, None, None), _new_capsule(result.ctypes.data, None, None))
    return result


class ConvolutionalCode:
    """Each block is terminated, so that a lost frame costs no other."""

    def __init__(self, coded_bits: int) -> None:
        from gnuradio import fec

        self.data_bits = (coded_bits // 2 - _CONSTRAINT_LENGTH + 1) // 8 * 8
        if self.data_bits <= 0:
            raise InputError(f"a frame of {coded_bits} bits for each user is too short for error correction")
        common = (self.data_bits, _CONSTRAINT_LENGTH, 2, _POLYNOMIALS, 0)
        self._encoder = fec.cc_encoder_make(*common, fec.CC_TERMINATED, False)
        self._decoder = fec.cc_decoder.make(*common, -1, fec.CC_TERMINATED, False)

    def encode(self, bits: Array) -> Array:
        return _run(self._encoder, np.ascontiguousarray(bits, np.uint8), self._encoder.get_output_size())

    def decode(self, soft_bits: Array) -> Array:
        return _run(self._decoder, clipped(128 + _SOFT_SCALE * soft_bits, 0, 255).astype(np.uint8), self.data_bits)
