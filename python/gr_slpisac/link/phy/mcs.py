"""Modulation and coding schemes (MCS)."""

from dataclasses import dataclass
from fractions import Fraction

from gr_slpisac.errors import InputError
from gr_slpisac.waveform import Constellation
from gr_slpisac.waveform.constellation import constellation

# A frame's header names an MCS by its places in these two tables, so their order is part of the format.
MODULATIONS = (
    *(constellation(psk_order, 0) for psk_order in (2, 4, 8, 16, 32)),
    *(constellation(4, qam_order) for qam_order in (16, 64, 256)),
)
CODE_RATES = tuple(map(Fraction, ("1/4", "1/2", "2/3", "3/4", "5/6", "1")))
QPSK = constellation(4, 0)
_USUAL_NAMES = {"2-PSK": "BPSK", "4-PSK": "QPSK"}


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
        """Make an MCS, and refuse a constellation that a frame cannot signal.

        Args:
            kind: The constellation.
            code_rate: One of `CODE_RATES`.
        """
        # QAM ignores its PSK order, so that must not tell two constellations apart.
        psk_order = 4 if kind.qam_order else kind.psk_order
        kind = constellation(psk_order, kind.qam_order)
        if kind not in MODULATIONS:
            raise InputError(f"a frame cannot signal {kind}; choose from {', '.join(map(str, MODULATIONS))}")
        return cls(kind, code_rate)

    def __str__(self) -> str:
        modulation = str(self.constellation)
        coding = str(self.code_rate) if self.code_rate < 1 else "uncoded"
        return f"{_USUAL_NAMES.get(modulation, modulation)} {coding}"
