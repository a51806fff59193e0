"""Forward error correction for flowgraphs: the link's convolutional code, with gr-fec's fast decoder."""

import ctypes

import numpy as np

from gr_slpisac.arrays import Array, clipped
from gr_slpisac.link.phy.convolutional import CONSTRAINT_LENGTH, POLYNOMIALS, ViterbiCode

# The decoder takes bytes, with this for no opinion.
_SOFT_ZERO = 128
# A modem limits its soft bits at 2, which then stays well within a byte.
_SOFT_SCALE = 40

# The decoder's binding takes its buffers as capsules.
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class ConvolutionalCode(ViterbiCode):
    """Each block is terminated, so that a lost frame costs no other.

    Args:
        coded_bits: The room for one block. `data_bits` is the whole bytes that fit in it.
    """

    def __init__(self, coded_bits: int) -> None:
        from gnuradio import fec

        super().__init__(coded_bits)
        inverse_rate = len(POLYNOMIALS)
        start_state = 0
        end_state = -1
        is_padded = False
        self._decoder = fec.cc_decoder.make(
            self.data_bits,
            CONSTRAINT_LENGTH,
            inverse_rate,
            POLYNOMIALS,
            start_state,
            end_state,
            fec.CC_TERMINATED,
            is_padded,
        )

    def decode(self, soft_bits: Array) -> Array:
        """(data bits,), from (coded bits,) that are about +1 for a one and -1 for a zero."""
        soft_bytes = clipped(_SOFT_ZERO + _SOFT_SCALE * soft_bits, 0, 255).astype(np.uint8)
        bits = np.zeros(self.data_bits, np.uint8)
        # The decoder is called directly, since each frame may have another MCS.
        self._decoder.generic_work(_capsule_of(soft_bytes), _capsule_of(bits))
        return bits


def _capsule_of(array: Array) -> object:
    return _new_capsule(array.ctypes.data, None, None)
