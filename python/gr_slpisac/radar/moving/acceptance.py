"""Whether a refined candidate is a new body, and not noise, a residue, or a part of one that is known."""

from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import separate, without
from gr_slpisac.radar.estimation.grid import DELAY, DOPPLER, PLACE, SearchGrid, strongest_cell
from gr_slpisac.radar.estimation.refinement import LEAST_NORM, Place
from gr_slpisac.radar.estimation.residue import extent_residue, radio_residue, shown_depth_share
from gr_slpisac.radar.moving.body import is_part_of, own_velocities
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# Two unit vectors are one place if their squared correlation is over this, as it is within 0.08 of a bin. Tuned.
_SAME_PLACE = 0.98
# Beyond this, a place has little in common with another's main lobe and its slopes.
_MAIN_LOBE_BINS = 1.5
# A sidelobe keeps less than this share of its energy without its source. Tuned.
_OWN_SHARE = 0.4


def is_new_body(spectrum: MoverSpectrum, place: Place, stronger: Sequence[Place], noise: float) -> bool:
    """Whether a candidate is a target of its own.

    Args:
        spectrum: The interval's.
        place: The candidate.
        stronger: The bodies that might explain it.
        noise: The noise power in its cell.
    """
    if any(is_part_of(spectrum.aperture, place, body) for body in stronger):
        return False
    noise_level = spectrum.threshold * noise
    if _exceeds_residues(spectrum, place, stronger, noise_level):
        return not _is_sidelobe(spectrum, place, stronger)
    return place.energy > noise_level and any(_differs_in_velocity_only(spectrum, place, body) for body in stronger)


def _exceeds_residues(spectrum: MoverSpectrum, place: Place, stronger: Sequence[Place], noise_level: float) -> bool:
    """Whether it explains more, outside the stronger bodies' places, than noise and all that those may leave."""
    grid = spectrum.aperture
    units = spectrum.units_of(stronger)
    own_part = without(place.unit[None], units)[0]
    own_unit = own_part / (np.linalg.norm(own_part) + LEAST_NORM)

    # Limbs may cancel each other at one velocity, while what they leave does not. So a bin each way counts too.
    dopplers = place.frequencies[DOPPLER] + np.array([0, -1, 1]) * grid.bins_rad[DOPPLER]
    snapshots = spectrum.snapshot_at(dopplers)
    amplitudes = separate(snapshots, units).amplitudes
    taken_powers = squared_magnitude(amplitudes).max(axis=0)
    left = squared_magnitude(spectrum.space.profiles(snapshots - amplitudes @ units)).max(axis=1, keepdims=True)
    # A target beside a body is first taken for it, so the radio's share counts on what the body keeps.
    with_candidate = separate(snapshots[:1], spectrum.units_of([*stronger, place]))
    kept_powers = squared_magnitude(with_candidate.amplitudes[0, :-1])

    level = noise_level
    for body, taken, kept in zip(stronger, taken_powers, kept_powers, strict=True):
        from_depth, from_width = taken * squared_magnitude(extent_residue(grid, body) @ own_unit.conj())
        level += from_depth * shown_depth_share(grid, body, taken, left).item() + from_width
        level += min(kept, taken) * radio_residue(grid, body, place.frequencies[DELAY])
    return bool(abs(np.vdot(own_unit, snapshots[0])) ** 2 > level)


def _is_sidelobe(spectrum: MoverSpectrum, place: Place, stronger: Sequence[Place]) -> bool:
    """Whether it goes once more is taken out further off: the bodies' extents, and the strongest peak that is left.

    Two people in one bin are deeper than any bound on one allows, and in fine bins a body has parts that stay.
    """
    if not stronger:
        return False
    grid = spectrum.aperture
    snapshot = spectrum.snapshot_at(place.frequencies[DOPPLER])
    span = spectrum.units_of(stronger)
    energy = _energy_outside(snapshot, place, span)
    for body in stronger:
        if _is_apart(grid, place.frequencies, body.frequencies):
            span = np.concatenate([span, body.tangents])

    left = squared_magnitude(spectrum.space.profiles(without(snapshot[None], span)))
    peak = strongest_cell(left)
    at_peak = grid.frequencies_of(peak)
    if left[peak] > energy and _is_apart(grid, place.frequencies, at_peak):
        span = np.concatenate([span, spectrum.space.target(at_peak)])
    return _energy_outside(snapshot, place, span) < _OWN_SHARE * energy


def _energy_outside(snapshot: Array, place: Place, span: Array) -> float:
    """What a place explains of a (values,) snapshot, beside the (rows, values) span."""
    own_part = without(place.unit[None], span)[0]
    return float(abs(np.vdot(own_part, snapshot)) ** 2 / (np.vdot(own_part, own_part).real + LEAST_NORM))


def _is_apart(grid: SearchGrid, first: Array, second: Array) -> bool:
    return bool(grid.apart_bins(first, second)[PLACE].max() > _MAIN_LOBE_BINS)


def _differs_in_velocity_only(spectrum: MoverSpectrum, place: Place, body: Place) -> bool:
    """Whether it shares a body's place, at a velocity that none of the body's parts can have."""
    if abs(np.vdot(body.unit, place.unit)) ** 2 <= _SAME_PLACE:
        return False
    grid = spectrum.aperture
    doppler_rad = spectrum.doppler_rad[grid.cell_of(place.frequencies).velocity]
    return not own_velocities(grid, body, doppler_rad)
