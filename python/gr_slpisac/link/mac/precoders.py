"""What link adaptation assumes of each kind of precoder, until it has learnt better."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PrecoderModel:
    """A gap is the SNR that a precoder reaches, over zero forcing's with the power spread on all subcarriers.

    Attributes:
        psk_gap_db: The gap that a PSK user is first taken to have.
        qam_gap_db: A QAM user's.
        has_constant_modulus: QAM then takes more antennas than PSK, and 256-QAM is not chosen.
        papr_db: The limit on its peak. What is learnt under one limit does not hold under another.
    """

    psk_gap_db: float
    qam_gap_db: float
    has_constant_modulus: bool
    papr_db: float = math.inf


# The modulus and a flat beam cost 3 dB. QAM loses more: its inner points gain nothing from constructive interference.
CONSTANT_MODULUS = PrecoderModel(psk_gap_db=-3.0, qam_gap_db=-8.0, has_constant_modulus=True)
# Zero forcing is the reference itself.
LINEAR = PrecoderModel(psk_gap_db=0.0, qam_gap_db=0.0, has_constant_modulus=False)


def peak_limited(papr_db: float) -> PrecoderModel:
    """The peak-limited design.

    Args:
        papr_db: Its limit.
    """
    # Near the gaps at a limit of 5 dB, on Rayleigh channels with an antenna to spare.
    return PrecoderModel(psk_gap_db=0.0, qam_gap_db=-1.0, has_constant_modulus=False, papr_db=papr_db)
