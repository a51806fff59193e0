"""The geometry of unit-modulus samples.

A tangent vector at x is j x v with v real, so it is held as v: a rate of turn for each sample. Parallel
transport leaves v as it is.
"""

import numpy as np

from gr_slpisac.arrays import Array


def project(samples: Array, gradient: Array) -> Array:
    """The Riemannian gradient that goes with a Euclidean one."""
    return gradient.imag * samples.real - gradient.real * samples.imag


def retract(samples: Array, tangent: Array) -> Array:
    """Step along a tangent vector, and return to unit modulus."""
    moved = samples * (1 + 1j * tangent)
    return moved * (1 / np.sqrt(moved.real**2 + moved.imag**2))


def inner(first: Array, second: Array) -> Array:
    """The inner product of (carriers, antennas, jobs) tangent vectors, for each job."""
    return np.einsum("ntj,ntj->j", first, second)
