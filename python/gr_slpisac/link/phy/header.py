"""The header by which a frame of version 2 tells each user its MCS.

It is 32 of the user's symbols, spread over the frame. Each is one of the constellation's own outermost points,
left or right of the imaginary axis, so a user can read it before it knows the constellation.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg

from gr_slpisac.arrays import Array, middle
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.scrambling import scrambler, spread
from gr_slpisac.waveform import FrameConfig

HEADER_SYMBOLS = 32
# A header that agrees less than this with every codeword is noise, or was not meant for this user.
READABLE_HEADER = 0.6
# One that agrees more than this was clearly meant for this user. Chance reaches the lower level now and then.
CLEAR_HEADER = 0.85

# A first-order Reed-Muller code: codeword 8 m + r names modulation m and code rate r.
_CODEWORDS = np.vstack([linalg.hadamard(HEADER_SYMBOLS), -linalg.hadamard(HEADER_SYMBOLS)]).astype(float)
_CODEWORDS_PER_MODULATION = 8
_IS_IN_USE = np.arange(len(_CODEWORDS)) % _CODEWORDS_PER_MODULATION < len(CODE_RATES)
# The scrambler's start is too regular, so a header takes the stretch of a user this much further on.
_SCRAMBLER_OFFSET_USERS = 100


@lru_cache(maxsize=16)
def header_places(config: FrameConfig) -> tuple[Array, Array]:
    """Where the header stands among a user's symbols in a frame, and where the data does."""
    header = spread(config.symbols_per_frame)[:HEADER_SYMBOLS]
    data = np.setdiff1d(np.arange(config.symbols_per_frame), header)
    return header, data


@lru_cache(maxsize=256)
def _scrambling_signs(user: int) -> Array:
    """(2, header symbols), along I and Q."""
    bits = scrambler(user + _SCRAMBLER_OFFSET_USERS, 2 * HEADER_SYMBOLS)
    return 1 - 2.0 * bits.reshape(2, -1)


def header_points(scheme: Scheme, user: int) -> Array:
    """(header symbols,): the points that signal this MCS to this user."""
    modulation = MODULATIONS.index(scheme.constellation)
    code_rate = CODE_RATES.index(scheme.code_rate)
    codeword = _CODEWORDS[_CODEWORDS_PER_MODULATION * modulation + code_rate]
    points = scheme.constellation.points
    # Of the points furthest to the right, the top one.
    outermost = points[np.argmax(points.real + 1e-3 * points.imag)]
    i_signs, q_signs = _scrambling_signs(user)
    return outermost.real * i_signs * codeword + 1j * outermost.imag * q_signs


def read_header(received: Array, weights: Array, user: int) -> tuple[Scheme, float]:
    """The likeliest MCS, and the share of the header's weight that agrees with it.

    Args:
        received: (header symbols,), at any gain.
        weights: (header symbols,), how far each is trusted.
        user: The user's index, from 0.
    """
    # Limited at the median, a few symbols under interference cannot outvote the rest.
    level = middle(np.abs(received.real))
    limited = np.minimum(np.maximum(received.real, -level), level)
    soft_bits = limited * weights * _scrambling_signs(user)[0]
    scores = np.where(_IS_IN_USE, _CODEWORDS @ soft_bits, 0.0)
    modulation, code_rate = divmod(int(scores.argmax()), _CODEWORDS_PER_MODULATION)
    agreement = float(scores.max() / (np.abs(soft_bits).sum() + 1e-300))
    return Scheme(MODULATIONS[modulation], CODE_RATES[code_rate]), agreement
