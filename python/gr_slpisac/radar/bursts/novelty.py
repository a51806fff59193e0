"""What one vector has that its fellows lack.

Whatever moves in a room is in many bursts, at a few places, and so is phase noise. So a least-squares fit by the other
bursts takes them out of any one, and leaves its own noise and whatever befell it alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import TINY

# More fellows would predict little better, and take time.
_MOST_FELLOWS = 48
# Keeps the inverse finite for vectors without noise.
_LOADING = 1e-10
# Large beside a vector, and yet far from hiding it under that loading.
_CONSTANT_SIZE = 3.0


class Novelty(NamedTuple):
    """Each vector's energy outside its fellows, and the share of that which lies within some span."""

    energies: Array
    shares: Array


def own_energies(vectors: Array, num_dimensions: int) -> Array:
    """(vectors,): each one's energy outside the others, scaled up for the dimensions that those take away.

    Args:
        vectors: (vectors, values).
        num_dimensions: Those that the noise fills.
    """
    # Residues add up to about 0, so the others' plain sum would predict each. This makes their weights add up to 1.
    constant = _CONSTANT_SIZE * np.median(np.linalg.norm(vectors, axis=1))
    vectors = np.column_stack([vectors, np.full(len(vectors), constant)])
    energies = np.empty(len(vectors))
    for group in _groups(len(vectors), num_dimensions):
        units, sizes = _normalised(vectors[group])
        kept_share = 1 - (len(group) - 1) / num_dimensions
        energies[group] = sizes / np.diag(_inverse_overlaps(units)).real / kept_share
    return energies


def novelty_of_twins(vectors: Array, num_dimensions: int, span: Array) -> Novelty:
    """As `own_energies`, for what two vectors may share: the fellow that predicts each best is left out.

    Args:
        vectors: (vectors, values).
        num_dimensions: Those that the noise fills.
        span: (rows, values), orthonormal.
    """
    energies = np.empty(len(vectors))
    shares = np.empty(len(vectors))
    for group in _groups(len(vectors), num_dimensions):
        units, sizes = _normalised(vectors[group])
        inverse = _inverse_overlaps(units)
        diagonal = np.diag(inverse).real
        # [v, t]: how the inverse's row for a vector changes once a twin is struck from the matrix.
        factors = inverse / diagonal
        np.fill_diagonal(factors, 0)
        without_twin = np.maximum(diagonal[:, None] - np.abs(factors) ** 2 * diagonal, 1)
        twins = without_twin.argmin(axis=1)
        rows = np.arange(len(group))
        combinations = inverse - factors[rows, twins, None] * inverse[twins]
        inverse_energies = without_twin[rows, twins]

        kept_share = 1 - (len(group) - 2) / num_dimensions
        energies[group] = sizes / inverse_energies / kept_share
        within = combinations @ (units @ span.conj().T)
        shares[group] = (np.abs(within) ** 2).sum(axis=1) / inverse_energies
    return Novelty(energies, shares)


def _groups(count: int, num_dimensions: int) -> Iterator[Array]:
    """Runs of indices, short enough that most of a vector's noise is outside its fellows."""
    longest = min(_MOST_FELLOWS, num_dimensions // 2)
    yield from np.array_split(np.arange(count), -(-count // longest))


def _normalised(vectors: Array) -> tuple[Array, Array]:
    """The unit vectors, and the energies."""
    norms = np.linalg.norm(vectors, axis=1)
    return vectors / (norms[:, None] + TINY), norms**2


def _inverse_overlaps(units: Array) -> Array:
    return np.linalg.inv(units @ units.conj().T + _LOADING * np.eye(len(units)))
