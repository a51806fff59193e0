"""Which MCSs a link may use, and how much each carries."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.segments import SMALLEST_BLOCK_BYTES
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.waveform import Constellation

# Link adaptation chooses among these. A frame can also signal 32-PSK, for a link that is set to it.
_ADAPTED_MODULATIONS = ("2-PSK", "4-PSK", "8-PSK", "16-PSK", "16-QAM", "64-QAM", "256-QAM")
_FINEST_MODULATION = MODULATIONS.index(Constellation(qam_order=256))
# At a lower rate 256-QAM carries less than 64-QAM, or its grid is too blurred for a user to find its gain.
_LOWEST_RATE_OF_FINEST = Fraction(3, 4)


def block_sizes(modems: Modems) -> Array:
    """(modulations, code rates): the bytes in a block; 0 where the frame is too short for the code."""
    sizes = np.zeros((len(MODULATIONS), len(CODE_RATES)), int)
    for modulation, code_rate in np.ndindex(sizes.shape):
        try:
            sizes[modulation, code_rate] = modems[Scheme(MODULATIONS[modulation], CODE_RATES[code_rate])].block_bytes
        except InputError:
            continue
    return sizes


def allowed_mcs(
    link: LinkSettings, constellations: Sequence[Constellation], block_bytes: Array, has_constant_modulus: bool
) -> Array:
    """(users, modulations, code rates) bool: what each user may be given.

    Args:
        link: The link's settings.
        constellations: Each user's, for a link that does not adapt.
        block_bytes: From `block_sizes`.
        has_constant_modulus: Whether the precoder has. It is then not given 256-QAM, unless the link is set to that.
    """
    adapted = _adapted(link, has_constant_modulus)
    allowed = np.array([adapted if link.adapt_rate else _fixed(link, each) for each in constellations])
    can_carry_data = (allowed & (block_bytes >= SMALLEST_BLOCK_BYTES)).any(axis=(1, 2))
    if not can_carry_data.all():
        raise InputError(f"a frame must carry at least {SMALLEST_BLOCK_BYTES} bytes for each user")
    return allowed


def _adapted(link: LinkSettings, has_constant_modulus: bool) -> Array:
    modulations = [str(each) in _ADAPTED_MODULATIONS for each in MODULATIONS]
    code_rates = [link.fec or each == 1 for each in CODE_RATES]
    allowed = np.logical_and.outer(modulations, code_rates)
    if has_constant_modulus:
        allowed[_FINEST_MODULATION] = False
    else:
        allowed[_FINEST_MODULATION] &= [each >= _LOWEST_RATE_OF_FINEST for each in CODE_RATES]
    return allowed


def _fixed(link: LinkSettings, constellation: Constellation) -> Array:
    mcs = Scheme.of(constellation, Fraction(1, 2) if link.fec else Fraction(1))
    allowed = np.zeros((len(MODULATIONS), len(CODE_RATES)), bool)
    allowed[MODULATIONS.index(mcs.constellation), CODE_RATES.index(mcs.code_rate)] = True
    return allowed
