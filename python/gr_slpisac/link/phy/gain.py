"""The gain at which a frame's points arrive, which a user must find without knowing what was sent.

A code of rate 3/4 decodes 256-QAM in noise that nearly fills the gaps between its points. What is left of the grid is
a ripple in the histogram of |I| and |Q|, with the period of one cell. So the gain is found as that ripple's frequency.
"""

from fractions import Fraction

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.waveform import Constellation

_QAM_256 = Constellation(qam_order=256)
# Link adaptation gives these only to precoders that aim at the points. A constant modulus may fill the cells instead.
_RIPPLE_MCSS = (Scheme(_QAM_256, Fraction(3, 4)), Scheme(_QAM_256, Fraction(5, 6)))
# Outer points may lie further out, so only the others count.
_INNER_CELLS = _QAM_256.outer_cell
# The cell widths that are tried, over a first guess whose deviation is 1.5% for 800 symbols. A step is 0.25%, which
# moves the outermost boundary by under a fiftieth of a cell.
_WIDTHS = np.geomspace(0.9, 1 / 0.9, 85)
# Finer bins would not make the ripple stronger.
_BINS_PER_CELL = 32
_NUM_BINS = int(_INNER_CELLS * _WIDTHS[-1] * _BINS_PER_CELL) + 1
# (widths, bins): each bin's place in cells, and the ripple that such a grid would leave there.
_PLACES = (np.arange(_NUM_BINS) + 0.5) / _BINS_PER_CELL / _WIDTHS[:, None]
_RIPPLES = np.where(_PLACES < _INNER_CELLS, -np.cos(2 * np.pi * _PLACES), 0.0)


def estimate_gain(received: Array, constellation: Constellation, mcs: Scheme | None) -> float:
    """The factor by which the points were multiplied.

    Args:
        received: One frame's data symbols, of any shape.
        constellation: The one that they are from.
        mcs: What the frame's header names, if anything.
    """
    if mcs not in _RIPPLE_MCSS or not np.isfinite(received).all():
        return constellation.estimate_gain(received)
    parts = np.abs([received.real, received.imag]).ravel()
    num_inner = len(parts) * _INNER_CELLS // (_INNER_CELLS + 1)
    parts.partition(num_inner)
    inner = parts[:num_inner]
    guessed_width = 2 * float(inner.mean()) / _INNER_CELLS + 1e-30
    bins = np.minimum(parts * (_BINS_PER_CELL / guessed_width), _NUM_BINS).astype(np.intp)
    histogram = np.bincount(bins, minlength=_NUM_BINS)[:_NUM_BINS]
    width = guessed_width * float(_WIDTHS[(_RIPPLES @ histogram).argmax()])
    return width / (2 * constellation.unit_distance)
