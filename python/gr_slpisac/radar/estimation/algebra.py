"""The small pieces of linear algebra that the searches share. Vectors are rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array

# Added to a divisor, so that silence gives zeros and not NaN.
TINY = 1e-300
# In a least-squares fit, a combination of regressors with less than this share of the largest one's energy is left out.
RANK_TOLERANCE = 1e-9
# The same for telling bodies apart. It is far larger, since two that nearly coincide would amplify the noise.
_SEPARATION_TOLERANCE = 1e-4
# A combination of antennas that sent less than this share of the strongest one's energy is left out.
_UNEXCITED_SHARE = 1e-6


class GramRoots(NamedTuple):
    """G^(1/2) and G^(-1/2) on each subcarrier, within what was sent; and the dimensions of that, over all of them."""

    root: Array
    inverse_root: Array
    rank: int


def gram_roots(gram: Array) -> GramRoots:
    """Those of a (carriers, antennas, antennas) sum of X X^H."""
    energies, modes = np.linalg.eigh(gram)
    is_excited = energies > _UNEXCITED_SHARE * energies.max() + TINY
    excited_modes = np.where(is_excited[:, None], modes, 0)
    amplitudes = np.sqrt(np.where(is_excited, energies, 1))[:, None]
    adjoint = modes.conj().swapaxes(1, 2)
    root = (excited_modes * amplitudes) @ adjoint
    return GramRoots(root, (excited_modes / amplitudes) @ adjoint, int(is_excited.sum()))


def gram_inverse(gram: Array, tolerance: float) -> Array:
    """The pseudo-inverse of (..., size, size) Gram matrices. `np.linalg.pinv` is much slower on a small one.

    Args:
        gram: Hermitian, and with no negative eigenvalue.
        tolerance: Modes with no more than this share of the largest one's energy are left out.
    """
    energies, modes = np.linalg.eigh(gram)
    is_kept = energies > np.maximum(tolerance * energies[..., -1:], 0)
    inverses = np.divide(1, energies, out=np.zeros_like(energies), where=is_kept)
    return (modes * inverses[..., None, :]) @ modes.conj().swapaxes(-1, -2)


def derivative_factors(indices: Array) -> Array:
    """(3, indices): what differentiating exp(j w index) 0, 1 and 2 times by w multiplies it with."""
    return (1j * indices) ** np.arange(3)[:, None]


def without(vectors: Array, span: Array) -> Array:
    """What the rows of `vectors` have outside the rows of `span`."""
    if not len(span):
        return vectors
    adjoint = span.conj().T
    inverse = gram_inverse(span @ adjoint, RANK_TOLERANCE)
    return vectors - vectors @ adjoint @ inverse @ span


def orthonormal(vectors: Array) -> Array:
    """Rows of unit length, at right angles, that span what the rows of `vectors` do."""
    if not len(vectors):
        return vectors
    energies, modes = np.linalg.eigh(vectors @ vectors.conj().T)
    is_spanned = energies > RANK_TOLERANCE * energies.max() + TINY
    return (modes[:, is_spanned] / np.sqrt(energies[is_spanned])).conj().T @ vectors


def without_unit(vectors: Array, unit: Array) -> Array:
    """What the rows of `vectors` have across one unit vector."""
    return vectors - np.outer(vectors @ unit.conj(), unit)


@dataclass(frozen=True, eq=False)
class Separation:
    """A least-squares fit of several unit vectors at once.

    Attributes:
        amplitudes: (snapshots, units).
        noise_gains: (units,), the noise in each amplitude over that of one value. It is 1 for orthogonal units.
    """

    amplitudes: Array
    noise_gains: Array


def separate(snapshots: Array, units: Array) -> Separation:
    """How much of each of (units, values) there is in each of (snapshots, values)."""
    adjoint = units.conj().T
    inverse = np.zeros((0, 0))
    if len(units):
        inverse = gram_inverse(units @ adjoint, _SEPARATION_TOLERANCE)
    amplitudes = snapshots @ (adjoint @ inverse).astype(snapshots.dtype)
    return Separation(amplitudes, noise_gains=np.diag(inverse).real)
