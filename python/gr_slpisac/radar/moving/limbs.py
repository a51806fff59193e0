"""Telling a second person from a limb, where two walk within one range bin.

Their torsos fall into one cell and are taken for one body. A limb of either is then left over, at a place of its own
and at a velocity that nobody walks at.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import RANK_TOLERANCE, gram_inverse, separate, without
from gr_slpisac.radar.estimation.grid import DOPPLER, SearchGrid
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import extent_rad
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.moving.body import has_limbs, own_velocities
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# Two bodies share a cell if their unit vectors' squared correlation is over this, as it is within half a bin.
_SAME_CELL = 0.5
# A torso reaches this share of the highest peak in its cell's spectrum. Tuned: 9 in 10 torsos do, and 1 in 10 limbs.
_TORSO_PEAK = 0.65
# Under this share, the strongest body of a cell is itself a limb: two torsos have cancelled each other. Tuned.
_CANCELLED_TORSO = 0.45
# An echo with this share of its place's energy at one velocity is no limb, however weak it is beside its neighbour.
_TORSO_ENERGY = 0.85
# That velocity reaches this far each way: over a Hann window's main lobe, and over a torso's own swing.
_LOBE_BINS = 1.6
_SWING_MPS = 0.2
# Noise counts this many times over as the spectrum is whitened, so that it makes no peak.
_OVER_NOISE = 4


def torsos(spectrum: MoverSpectrum, bodies: Sequence[Place], noise: float) -> list[Place]:
    """The bodies, less those that are a stronger one's limbs. One that was fitted to a limb gets its torso's velocity.

    Args:
        spectrum: The interval's.
        bodies: Strongest first.
        noise: The usual noise power.
    """
    grid = spectrum.aperture
    kept: list[Place] = []
    for body in bodies:
        others = [other for other in bodies if other is not body]
        if not has_limbs(grid, body) or _is_one_line(spectrum, body, others):
            kept.append(body)
            continue
        power = _cell_spectrum(spectrum, body, [other for other in others if not _share_a_cell(body, other)], noise)
        share = power[grid.cell_of(body.frequencies).velocity] / power.max()
        hosts = [other for other in kept if _share_a_cell(body, other) and has_limbs(grid, other)]
        if any(own_velocities(grid, host, body.frequencies[DOPPLER]) for host in hosts):
            if share >= _TORSO_PEAK:
                kept.append(body)
        elif share < _CANCELLED_TORSO:
            kept.append(_at_torso(spectrum, body, spectrum.doppler_rad[power.argmax()], others))
        else:
            kept.append(body)
    return kept


def _share_a_cell(first: Place, second: Place) -> bool:
    return bool(abs(np.vdot(first.unit, second.unit)) ** 2 > _SAME_CELL)


def _is_in_lobe(grid: SearchGrid, doppler_rad: Array, body: Place) -> Array:
    reach_rad = max(_LOBE_BINS * grid.bins_rad[DOPPLER], grid.doppler_rad(_SWING_MPS))
    return np.abs(wrapped(doppler_rad - body.frequencies[DOPPLER])) < reach_rad


def _is_one_line(spectrum: MoverSpectrum, body: Place, others: Sequence[Place]) -> bool:
    """Whether nearly all that comes from its place has its velocity."""
    power = squared_magnitude(separate(spectrum.by_velocity, spectrum.units_of([body, *others])).amplitudes[:, 0])
    return bool(power[_is_in_lobe(spectrum.aperture, spectrum.doppler_rad, body)].sum() > _TORSO_ENERGY * power.sum())


def _at_torso(spectrum: MoverSpectrum, body: Place, torso_rad: Array, others: Sequence[Place]) -> Place:
    """The body at this Doppler shift, if it may be a limb of that, and no other body in its cell is there."""
    grid = spectrum.aperture
    frequencies = body.frequencies.copy()
    frequencies[DOPPLER] = torso_rad
    moved = replace(body, frequencies=frequencies)
    is_taken = any(_share_a_cell(body, other) and _is_in_lobe(grid, torso_rad, other) for other in others)
    return moved if own_velocities(grid, moved, body.frequencies[DOPPLER]) and not is_taken else body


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
