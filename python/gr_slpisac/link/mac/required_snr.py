"""The SNR that each MCS needs in white noise, for its block's length."""

import math

import numpy as np
from scipy import special

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS

# For each of `CODE_RATES`: the bit error rate before decoding at which at most one short block in twenty fails.
_TOLERATED_BER = np.array([0.13, 0.05, 0.024, 0.013, 0.006, 1.5e-5])
# A short block has up to so many bytes: uncoded, it then fails just that often.
_SHORT_BLOCK_BYTES = 425
# A longer one has more places at which to fail. This is what the code then needs at each of its rates, measured from
# 30 to 2,000 bytes.
_CODED_DB_PER_DECADE = 0.65
# At 0.5, a boundary would need no margin at all, and the SNR in dB would not be finite.
_HIGHEST_CROSSING_RATE = 0.4


def unit_margin_snrs() -> Array:
    """(modulations,): the SNR at which a point lies one deviation of the noise from its nearest boundary."""
    return 0.5 / np.array([each.unit_distance for each in MODULATIONS]) ** 2


def required_snr_db(block_bytes: Array | None = None) -> Array:
    """(modulations, code rates): the SNR that each MCS needs.

    With Gray mapping, BER = boundaries / bits * Q(margin), for a margin in deviations of the noise.

    Args:
        block_bytes: (modulations, code rates), the size of a block at each MCS. The default is short blocks.
    """
    short_blocks = np.ones((len(MODULATIONS), len(CODE_RATES)))
    if block_bytes is not None:
        short_blocks = np.maximum(block_bytes / _SHORT_BLOCK_BYTES, 1)
    is_coded = np.array([each < 1 for each in CODE_RATES])
    # Without a code, every bit must be right.
    tolerated_ber = _TOLERATED_BER / np.where(is_coded, 1, short_blocks)
    for_length_db = _CODED_DB_PER_DECADE * np.log10(short_blocks) * is_coded

    bits_per_boundary = np.array([math.log2(each.order) / each.mean_boundaries for each in MODULATIONS])
    crossing_rates = np.minimum(bits_per_boundary[:, None] * tolerated_ber, _HIGHEST_CROSSING_RATE)
    margins = -special.ndtri(crossing_rates)
    return 10 * np.log10(margins**2 * unit_margin_snrs()[:, None]) + for_length_db
