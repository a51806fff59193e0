"""Reading cells of (maps, velocities, ranges) power maps, which wrap around in both directions.

`cells` is (cells, 3), the indices of map, row and column. `offsets` is (offsets, 2), in rows and columns.
"""

import numpy as np

from gr_slpisac.arrays import Array

# The axes of one map.
DOPPLER = 0
RANGE = 1

# A cell and the eight around it, row by row, so that the cell itself is the fifth.
_NEIGHBOURHOOD = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)])
_CENTRE = 4


def power_at(power: Array, cells: Array) -> Array:
    """(cells,): the power in each."""
    return power[tuple(cells.T)]


def power_around(power: Array, cells: Array, offsets: Array) -> Array:
    """(cells, offsets): the power at each offset from each cell."""
    maps = cells[:, :1]
    rows = (cells[:, 1:2] + offsets[:, DOPPLER]) % power.shape[1]
    columns = (cells[:, 2:3] + offsets[:, RANGE]) % power.shape[2]
    return power[maps, rows, columns]


def lines_through(power: Array, cells: Array, axis: int) -> Array:
    """(cells, bins): each cell's whole column, along Doppler, or its whole row, along range."""
    maps, rows, columns = cells.T
    return power[maps, :, columns] if axis == DOPPLER else power[maps, rows]


def is_local_maximum(power: Array, cells: Array) -> Array:
    """(cells,): whether each is the highest of its neighbours."""
    neighbourhood = power_around(power, cells, _NEIGHBOURHOOD)
    peak = neighbourhood[:, _CENTRE]
    # Of two equal neighbours the first counts. In a map of one row, the row above is the cell's own.
    first_earlier = 0 if power.shape[1] > 1 else _CENTRE - 1
    earlier = neighbourhood[:, first_earlier:_CENTRE]
    return (peak >= neighbourhood.max(axis=1)) & (peak > earlier.max(axis=1))
