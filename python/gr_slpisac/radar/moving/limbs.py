"""Telling a second person from a limb, where two walk within one range bin.

Their torsos fall into one cell and are taken for one body. A limb of either is then left over, at a place of its own
and at a velocity that nobody walks at.
"""

from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import RANK_TOLERANCE, gram_inverse, separate, without
from gr_slpisac.radar.estimation.grid import DOPPLER
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import extent_rad
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.moving.body import has_limbs, own_velocities
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# Two bodies share a cell if their unit vectors' squared correlation is over this, as it is within half a bin.
_SAME_CELL = 0.5
# A torso reaches this share of the highest peak in its cell's spectrum. Tuned: 9 in 10 torsos do, and 1 in 10 limbs.
_TORSO_PEAK = 0.65
# An echo with this share of its place's energy at one velocity is no limb, however weak it is beside its neighbour.
_TORSO_ENERGY = 0.85
# That velocity reaches this far each way: over a Hann window's main lobe, and over a torso's own swing.
_LOBE_BINS = 1.6
_SWING_MPS = 0.2
# Noise counts this many times over as the spectrum is whitened, so that it makes no peak.
_OVER_NOISE = 4


def is_limb(spectrum: MoverSpectrum, body: Place, bodies: Sequence[Place], noise: float) -> bool:
    """Whether a body that shares its cell with a stronger one is only somebody's limb.

    Args:
        spectrum: The interval's.
        body: One of `bodies`.
        bodies: All that were found.
        noise: The usual noise power.
    """
    grid = spectrum.aperture
    others = [other for other in bodies if other is not body]
    is_near = [abs(np.vdot(other.unit, body.unit)) ** 2 > _SAME_CELL for other in others]
    hosts = [other for other, near in zip(others, is_near, strict=True) if near and other.energy > body.energy]
    if not any(has_limbs(grid, host) and own_velocities(grid, host, body.frequencies[DOPPLER]) for host in hosts):
        return False

    own_power = squared_magnitude(separate(spectrum.by_velocity, spectrum.units_of([body, *others])).amplitudes[:, 0])
    reach_rad = max(_LOBE_BINS * grid.bins_rad[DOPPLER], grid.doppler_rad(_SWING_MPS))
    is_in_lobe = np.abs(wrapped(spectrum.doppler_rad - body.frequencies[DOPPLER])) < reach_rad
    if own_power[is_in_lobe].sum() > _TORSO_ENERGY * own_power.sum():
        return False
    elsewhere = [other for other, near in zip(others, is_near, strict=True) if not near]
    power = _cell_spectrum(spectrum, body, elsewhere, noise)
    return bool(power[grid.cell_of(body.frequencies).velocity] < _TORSO_PEAK * power.max())


def _cell_spectrum(spectrum: MoverSpectrum, body: Place, elsewhere: Sequence[Place], noise: float) -> Array:
    """(velocities,): the powers of all who share a body's cell, each over its own energy, and added.

    Two torsos may cancel at one place, but then they show in its slopes. Whitening those three amplitudes adds the
    people's powers in place of their amplitudes, wherever in the cell they are.
    """
    vectors = without(body.vectors, spectrum.units_of(elsewhere))
    inverse_overlaps = gram_inverse(vectors @ vectors.conj().T, RANK_TOLERANCE)
    amplitudes = spectrum.by_velocity @ vectors.conj().T @ inverse_overlaps
    covariance = amplitudes.conj().T @ amplitudes
    # One person's own extent is no second person.
    covariance += np.diag([0, *extent_rad(spectrum.aperture, body) ** 2]) * covariance[0, 0]
    covariance += _OVER_NOISE * noise * len(amplitudes) * inverse_overlaps
    whitened = amplitudes @ gram_inverse(covariance, RANK_TOLERANCE)
    return (whitened * amplitudes.conj()).real.sum(axis=1)
