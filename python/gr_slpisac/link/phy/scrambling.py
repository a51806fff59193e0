"""The interleaver and the scrambler. Both are part of the format on the air."""

import math
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array

# Multiples of the golden section fill an interval most evenly.
_GOLDEN_SECTION = 0.382
_REGISTER_BITS = 15
# The sequence has room for 258 starts this far apart, and a frame has at most 256 users.
_BITS_BETWEEN_USERS = 127


def spread(count: int) -> Array:
    """An order of `count` places in which neighbours lie far apart: a stride near the golden section."""
    stride = round(_GOLDEN_SECTION * count) + 1
    # Only a stride with no factor in common visits every place.
    while math.gcd(stride, count) != 1:
        stride += 1
    return np.arange(count) * stride % count


def scrambler(user: int, count: int) -> Array:
    """(count,) bits: each user's own stretch of an m-sequence of 2^15 - 1."""
    start = _BITS_BETWEEN_USERS * (user + 1)
    return np.resize(np.roll(_m_sequence(), -start), count)


@lru_cache(maxsize=1)
def _m_sequence() -> Array:
    # This import is slow, and only a link needs it.
    from scipy.signal import max_len_seq

    return max_len_seq(_REGISTER_BITS)[0].astype(np.uint8)
