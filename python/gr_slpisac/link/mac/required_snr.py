"""The SNR that each MCS needs in white noise, for its block's length."""

import math
from fractions import Fraction

import numpy as np
from scipy import special

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS

# For each of `CODE_RATES`: the bit error rate before decoding at which about one block in twenty fails,
_TOLERATED_BER = np.array([0.13, 0.05, 0.024, 0.013, 0.006, 1.5e-5])
# if it has so many bytes.
_CODED_BLOCK_BYTES = 3500
_UNCODED_BLOCK_BYTES = 425
# A longer block has more places at which to fail. The code needs this at every rate, measured from 30 to 2,000 bytes.
_CODED_DB_PER_DECADE = 0.65
# Shorter blocks get no more credit, since a user finds their gain and their phase less surely.
_SHORTEST_BLOCK_BYTES = 425
# Measured with the user's own search for the gain, by order and code rate. Under much noise it hardly sees 64-QAM's
# grid, and for 256-QAM it has a better method.
_GAIN_SEARCH_DB = {(64, Fraction(1, 4)): 2.7, (64, Fraction(1, 2)): 2.7, (256, Fraction(3, 4)): -0.4}
# At 0.5, a boundary would need no margin at all, and the SNR in dB would not be finite.
_HIGHEST_CROSSING_RATE = 0.4


def unit_margin_snrs() -> Array:
    """(modulations,): the SNR at which a point lies one deviation of the noise from its nearest boundary."""
    return 0.5 / np.array([each.unit_distance for each in MODULATIONS]) ** 2


def required_snr_db(block_bytes: Array | None = None) -> Array:
    """(modulations, code rates): the SNR that each MCS needs.

    With Gray mapping, BER = boundaries / bits * Q(margin), for a margin in deviations of the noise.

    Args:
        block_bytes: (modulations, code rates), the size of a block at each MCS. The default is those of the table.
    """
    is_coded = np.array([each < 1 for each in CODE_RATES])
    relative_lengths = np.ones((len(MODULATIONS), len(CODE_RATES)))
    if block_bytes is not None:
        table_bytes = np.where(is_coded, _CODED_BLOCK_BYTES, _UNCODED_BLOCK_BYTES)
        relative_lengths = np.maximum(block_bytes, _SHORTEST_BLOCK_BYTES) / table_bytes
    # Without a code, every bit must be right.
    tolerated_ber = _TOLERATED_BER / np.where(is_coded, 1, relative_lengths)
    length_db = _CODED_DB_PER_DECADE * np.log10(relative_lengths) * is_coded
    gain_db = np.array(
        [[_GAIN_SEARCH_DB.get((each.qam_order, rate), 0) for rate in CODE_RATES] for each in MODULATIONS]
    )

    bits_per_boundary = np.array([math.log2(each.order) / each.mean_boundaries for each in MODULATIONS])
    crossing_rates = np.minimum(bits_per_boundary[:, None] * tolerated_ber, _HIGHEST_CROSSING_RATE)
    margins = -special.ndtri(crossing_rates)
    return 10 * np.log10(margins**2 * unit_margin_snrs()[:, None]) + length_db + gain_db
