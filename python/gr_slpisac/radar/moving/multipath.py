"""Telling a walker's reflections in a wall from people.

A wall adds two echoes. The *bounce* goes out one way and returns the other, so its transmit and receive angles differ,
as no person's do. The *image* goes both ways by the wall, and looks like a person further off. But then the bounce lies
midway between the two, in range and in velocity, and two people have nothing there.
"""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION, DOPPLER
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import RADIO_RESIDUE_SHARE, radio_residue
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.moving.path_pairs import RangeCell
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# A bounce must explain this share of its cell. Tuned.
_EXPLAINED_SHARE = 0.6
# And this share of it must be what straight echoes cannot explain: over twice what a radio's flaws leave.
_UNLIKE_STRAIGHT = 2.5 * RADIO_RESIDUE_SHARE
# A bounce must stand this far over the noise: exp(-14) is one in a million, and some thousands of pairs are tried.
_OVER_NOISE = 14.0
# A body that keeps more than this share of its energy beside a bounce is a person at the same range.
_MOST_OWN_SHARE = 0.65
# One of a bounce's directions is a body's if it is within so many bins of it.
_SAME_DIRECTION_BINS = 0.5
# A reflection seems at least this much further off than its source. Any nearer, the two count as one body.
_FURTHER_M = 0.3
# Two bodies in nearly one direction may be people in single file, with a third between them.
_LEAST_APART_DEG = 8.0
# The bounce's amplitude is the geometric mean of the other two. Limbs make each fade, so it may have this share of that
# energy, or its inverse.
_LEAST_OF_EXPECTED = 0.15
# A body is an image's bounce if it lies within these of the place midway.
_MIDWAY_M = 1.0
_MIDWAY_MPS = 0.2


def reflections(spectrum: MoverSpectrum, bodies: Sequence[Place], noise: float) -> list[bool]:
    """Whether each body is a reflection, as far as the data show.

    Args:
        spectrum: The interval's.
        bodies: Strongest first.
        noise: The usual noise power.
    """
    if spectrum.aperture.array.size < 2:
        return [False] * len(bodies)
    straight: list[Place] = []
    for body in bodies:
        if not _is_bounce(spectrum, body, straight, bodies, noise):
            straight.append(body)
    reflected = [body for body in bodies if body not in straight]
    for source, image in permutations(straight, 2):
        if source in reflected or not _may_be_image(spectrum, source, image):
            continue
        midway = _midway(source, image)
        between = [body for body in straight if body not in (source, image) and _is_at(spectrum, body, midway)]
        others = [body for body in straight if body not in between]
        if _has_bounce(spectrum, source, image, others, noise):
            pair = _directions_of(source, image)
            reflected += [image, *(body for body in between if _is_made_by(spectrum, body, midway, pair, others))]
    return [body in reflected for body in bodies]


def _is_bounce(
    spectrum: MoverSpectrum, body: Place, stronger: Sequence[Place], bodies: Sequence[Place], noise: float
) -> bool:
    grid = spectrum.aperture
    directions = _finer(grid.element_steps)
    cell = RangeCell(spectrum, body.frequencies, spectrum.units_of(stronger))
    energies = cell.pairs(directions).energies
    doubt = _OVER_NOISE * noise + _residue(spectrum, body.frequencies, stronger)
    if energies.max() < _EXPLAINED_SHARE * cell.energy:
        return False
    if energies.max() < (cell.straight_energy(directions) + doubt) / (1 - _UNLIKE_STRAIGHT):
        return False
    pair = directions[list(np.unravel_index(energies.argmax(), energies.shape))]
    if not _is_made_by(spectrum, body, body.frequencies, pair, stronger):
        return False
    # An uncalibrated array bends a straight echo too, but that stays of rank one, and has no source.
    if (1 - _UNLIKE_STRAIGHT) * energies.max() > cell.rank_one_energy + doubt:
        return True
    reach_rad = _SAME_DIRECTION_BINS * grid.bins_rad[DIRECTION]
    return any(
        np.abs(wrapped(pair - source.frequencies[DIRECTION])).min() < reach_rad
        for source in bodies
        if _further_m(spectrum, body, source) > _FURTHER_M
    )


def _may_be_image(spectrum: MoverSpectrum, source: Place, image: Place) -> bool:
    grid = spectrum.aperture
    apart_deg = abs(grid.angle_deg(source.frequencies[DIRECTION]) - grid.angle_deg(image.frequencies[DIRECTION]))
    is_weaker = _amplitude(spectrum, image) < _amplitude(spectrum, source)
    return bool(is_weaker and apart_deg > _LEAST_APART_DEG and _further_m(spectrum, image, source) > 2 * _FURTHER_M)


def _has_bounce(spectrum: MoverSpectrum, source: Place, image: Place, others: Sequence[Place], noise: float) -> bool:
    """Whether what lies midway between two bodies is the bounce that they would have, if one were the other's image."""
    midway = _midway(source, image)
    cell = RangeCell(spectrum, midway, spectrum.units_of(others))
    fit = cell.pairs(_directions_of(source, image))
    energy = fit.energies[0, 1]
    expected = _amplitude(spectrum, source) * _amplitude(spectrum, image) * fit.unit_energies[0, 1]
    is_as_expected = _LEAST_OF_EXPECTED * expected < energy < expected / _LEAST_OF_EXPECTED
    stands_out = energy > _OVER_NOISE * noise + _residue(spectrum, midway, others)
    return bool(is_as_expected and stands_out and energy > _EXPLAINED_SHARE * cell.energy)


def _is_made_by(spectrum: MoverSpectrum, body: Place, frequencies: Array, pair: Array, others: Sequence[Place]) -> bool:
    """Whether a bounce in this (2,) pair of directions explains a body, and does not merely lie beside a person."""
    alone = RangeCell(spectrum, frequencies, spectrum.units_of(others))
    beside = RangeCell(spectrum, frequencies, spectrum.units_of([*others, body]))
    body_energy = beside.others_energy - alone.others_energy
    gained = body_energy + beside.pairs(pair).energies[0, 1] - alone.pairs(pair).energies[0, 1]
    return bool(gained < _MOST_OWN_SHARE * body_energy)


def _directions_of(*bodies: Place) -> Array:
    return np.array([body.frequencies[DIRECTION] for body in bodies])


def _residue(spectrum: MoverSpectrum, frequencies: Array, bodies: Sequence[Place]) -> float:
    """What the radio's flaws may leave of these bodies at a range and velocity."""
    snapshot = spectrum.snapshot_at(frequencies[DOPPLER])
    return sum(
        float(abs(np.vdot(body.unit, snapshot)) ** 2 * radio_residue(spectrum.aperture, body, frequencies[DELAY]))
        for body in bodies
    )


def _amplitude(spectrum: MoverSpectrum, body: Place) -> float:
    """That of its path, whatever was sent toward it."""
    unit_energy = spectrum.aperture.array.energy(spectrum.space.total_gram, body.frequencies[DIRECTION])
    return math.sqrt(body.energy / unit_energy) if unit_energy > 0 else 0.0


def _midway(first: Place, second: Place) -> Array:
    midway = first.frequencies + wrapped(second.frequencies - first.frequencies) / 2
    # Velocities that did not alias are averaged as they are.
    midway[DOPPLER] = (wrapped(first.frequencies[DOPPLER]) + wrapped(second.frequencies[DOPPLER])) / 2
    return midway


def _is_at(spectrum: MoverSpectrum, body: Place, frequencies: Array) -> bool:
    grid = spectrum.aperture
    apart_m = abs(grid.range_m(body.frequencies) - grid.range_m(frequencies))
    apart_mps = abs(grid.velocity_mps(body.frequencies - frequencies))
    return apart_m < _MIDWAY_M and apart_mps < _MIDWAY_MPS


def _further_m(spectrum: MoverSpectrum, body: Place, other: Place) -> float:
    return spectrum.aperture.range_m(body.frequencies) - spectrum.aperture.range_m(other.frequencies)


def _finer(directions: Array) -> Array:
    """With one more between each two, since no refinement follows."""
    return np.interp(np.arange(2 * len(directions) - 1) / 2, np.arange(len(directions)), directions)
