"""Modulation and coding schemes (MCS), and the header by which a frame of version 2 tells each user its own.

The header is 32 of the user's symbols, spread over the frame. Each is one of the scheme's own outermost points,
left or right of the imaginary axis, so a user can read it before it knows the constellation.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import linalg

from gr_slpisac.arrays import Array, middle
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import Constellation, FrameConfig
from gr_slpisac.waveform.constellation import constellation

MODULATIONS = (
    *(constellation(order, 0) for order in (2, 4, 8, 16, 32)),
    *(constellation(4, order) for order in (16, 64, 256)),
)
CODE_RATES = tuple(map(Fraction, ("1/4", "1/2", "2/3", "3/4", "5/6", "1")))
HEADER_SYMBOLS = 32
# A first-order Reed-Muller code: word 8 m + r names modulation m and code rate r.
_WORDS = np.vstack([linalg.hadamard(HEADER_SYMBOLS), -linalg.hadamard(HEADER_SYMBOLS)]).astype(float)
_IN_USE = np.arange(len(_WORDS)) % 8 < len(CODE_RATES)


@dataclass(frozen=True)
class Scheme:
    """A modulation and coding scheme (MCS).

    Attributes:
        constellation: One of `MODULATIONS`.
        code_rate: One of `CODE_RATES`; 1 is uncoded.
    """

    constellation: Constellation
    code_rate: Fraction

    def __hash__(self) -> int:
        # A fraction's own hash is slow, and a modem is looked up for every frame.
        return hash((self.constellation.order, self.code_rate.numerator, self.code_rate.denominator))

    @classmethod
    def of(cls, kind: Constellation, code_rate: Fraction) -> "Scheme":
        """Make a scheme, and refuse a constellation that a frame cannot signal.

        Args:
            kind: The constellation.
            code_rate: One of `CODE_RATES`.
        """
        kind = constellation(4 if kind.qam_order else kind.psk_order, kind.qam_order)
        if kind not in MODULATIONS:
            raise InputError(f"a frame cannot signal {kind}; choose from {', '.join(map(str, MODULATIONS))}")
        return cls(kind, code_rate)

    def __str__(self) -> str:
        name = {"2-PSK": "BPSK", "4-PSK": "QPSK"}.get(str(self.constellation), self.constellation)
        return f"{name} {self.code_rate if self.code_rate < 1 else 'uncoded'}"


def spread(count: int) -> Array:
    """An order of `count` places in which neighbours lie far apart: a stride near the golden section."""
    stride = next(step for step in range(round(0.382 * count) + 1, 2 * count + 2) if math.gcd(step, count) == 1)
    return np.arange(count) * stride % count


@lru_cache(maxsize=16)
def header_places(config: FrameConfig) -> tuple[Array, Array]:
    """Where the header stands among a user's symbols in a frame, and where the data does."""
    header = spread(config.symbols_per_frame)[:HEADER_SYMBOLS]
    return header, np.setdiff1d(np.arange(config.symbols_per_frame), header)


def scrambler(user: int, count: int) -> Array:
    """(count,) bits: each user's own stretch of a sequence of 2^15 - 1."""
    return np.resize(np.roll(_longest_sequence(), -127 * (user + 1)), count)


@lru_cache(maxsize=1)
def _longest_sequence() -> Array:
    from scipy.signal import max_len_seq

    return max_len_seq(15)[0].astype(np.uint8)


@lru_cache(maxsize=256)
def _header_signs(user: int) -> Array:
    """(2, header symbols), along I and Q. The sequence's start is too regular, so they come from further on."""
    return 1 - 2.0 * scrambler(user + 100, 2 * HEADER_SYMBOLS).reshape(2, -1)


def header_points(scheme: Scheme, user: int) -> Array:
    """(header symbols,)."""
    points, signs = scheme.constellation.points, _header_signs(user)
    word = _WORDS[8 * MODULATIONS.index(scheme.constellation) + CODE_RATES.index(scheme.code_rate)]
    outermost = points[np.argmax(points.real + 1e-3 * points.imag)]
    return outermost.real * signs[0] * word + 1j * outermost.imag * signs[1]


def read_header(received: Array, weights: Array, user: int) -> tuple[Scheme, float]:
    """The likeliest scheme for (header symbols,) values, and the share of their weight that agrees with it."""
    level = middle(np.abs(received.real))
    soft = np.minimum(np.maximum(received.real, -level), level) * weights * _header_signs(user)[0]
    scores = _WORDS @ soft * _IN_USE
    modulation, rate = divmod(int(scores.argmax()), 8)
    return Scheme(MODULATIONS[modulation], CODE_RATES[rate]), float(scores.max() / (np.abs(soft).sum() + 1e-300))
