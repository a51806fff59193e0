"""Telling a second person from a limb, where two walk within one range bin.

Their torsos fall into one cell, and are taken for one body or even cancel each other. A limb of either is then fitted
as a body, at a place of its own and at a velocity that nobody walks at.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import RANK_TOLERANCE, TINY, gram_inverse, separate, without
from gr_slpisac.radar.estimation.grid import DELAY, DIRECTION, DOPPLER, SearchGrid
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import STRONG_SNR, extent_rad
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.moving.body import has_limbs, own_velocities
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# Two bodies share a cell if their unit vectors' squared correlation is over this, as it is within half a bin.
_SAME_CELL = 0.5
# A torso has at least this `likeness`. Tuned on pairs of simulated walkers: 9 in 10 torsos have, and 1 in 10 limbs.
_TORSO_LIKENESS = 0.72
# Under this, even a body that is alone in its cell is a limb. Tuned likewise.
_LIMB_LIKENESS = 0.6
# And under this, one is a limb whichever way it seems to go, as a foot that aliases. Tuned likewise.
_STRAY_LIKENESS = 0.2
# An echo with this share of its place's energy at one velocity is no limb, however weak it is beside its neighbour.
_ONE_LINE = 0.93
# That velocity reaches this far each way: over a Hann window's main lobe, and over a torso's own swing.
_LOBE_BINS = 1.6
_SWING_MPS = 0.2
# Two torsos that nearly cancel still have this share of a limb's energy. Tuned.
_WEAKEST_TORSO = 0.2
# Two people in single file seem at most so far apart in angle: a body's width at 4 m.
_IN_FILE_DEG = 8.0
# Nearer to the highest velocity, a torso's own swing aliases, and its limbs spoil every neighbour's likeness.
_SURE_DOPPLER_RAD = 0.9 * np.pi
# Noise counts this many times over as the spectrum is whitened, so that it makes no peak.
_OVER_NOISE = 4


@dataclass(eq=False)
class _Suspect:
    """A body, and what its cell shows.

    Attributes:
        place: As it is to be reported.
        likeness: Up to 1, to a torso: the mean of how high the cell's spectrum is at its velocity, and of how much of
            its own place's energy is there.
        torso_rad: The Doppler shift at which that spectrum is highest.
        centre_rad: The delay of all that is in the cell, at every velocity.
    """

    place: Place
    likeness: float
    torso_rad: float
    centre_rad: float

    def stand_for_cell(self, doppler_rad: float) -> None:
        """Torsos that interfere misplace each other, so the range becomes the whole cell's."""
        frequencies = self.place.frequencies.copy()
        frequencies[DOPPLER] = doppler_rad
        frequencies[DELAY] = self.centre_rad
        self.place = replace(self.place, frequencies=frequencies)


def torsos(spectrum: MoverSpectrum, bodies: Sequence[Place], noise: float) -> list[Place]:
    """The bodies, less those that are another's limbs. One that was fitted to a limb alone gets its torso's velocity.

    Args:
        spectrum: The interval's.
        bodies: Strongest first.
        noise: The usual noise power.
    """
    grid = spectrum.aperture
    suspects = [_examined(spectrum, body, bodies, noise) for body in bodies]
    for suspect in suspects:
        if _has_unfound_torso(grid, suspect, suspects):
            suspect.stand_for_cell(suspect.torso_rad)
            suspect.likeness = _TORSO_LIKENESS

    kept = list(suspects)
    for suspect in sorted(suspects, key=lambda each: each.likeness):
        hosts = [other for other in kept if _is_part(grid, suspect, other)]
        if hosts:
            kept.remove(suspect)
            host = hosts[0]
            if sum(_share_a_cell(host.place, other.place) for other in kept) == 1:
                host.stand_for_cell(host.place.frequencies[DOPPLER])
    return [suspect.place for suspect in kept]


def _has_unfound_torso(grid: SearchGrid, suspect: _Suspect, suspects: Sequence[_Suspect]) -> bool:
    if suspect.likeness >= _LIMB_LIKENESS:
        return False
    if any(other.likeness >= _LIMB_LIKENESS and _share_a_cell(suspect.place, other.place) for other in suspects):
        return False
    # That peak may be somebody else's, who is not quite taken out.
    if any(_is_in_lobe(grid, suspect.torso_rad, other.place) for other in suspects):
        return False
    torso = replace(suspect.place, frequencies=np.append(suspect.torso_rad, suspect.place.frequencies[1:]))
    return bool(own_velocities(grid, torso, suspect.place.frequencies[DOPPLER]))


def _is_part(grid: SearchGrid, suspect: _Suspect, host: _Suspect) -> bool:
    part = suspect.place
    whole = host.place
    if host is suspect or not (_share_a_cell(part, whole) and has_limbs(grid, whole)):
        return False
    if not own_velocities(grid, whole, part.frequencies[DOPPLER]):
        return False
    if grid.range_m(part.frequencies) < 0 < grid.range_m(whole.frequencies):
        # Nobody stands behind the array.
        return True
    if suspect.likeness > _STRAY_LIKENESS and not _is_in_file(grid, part, whole):
        return False
    is_less_like = suspect.likeness < min(_TORSO_LIKENESS, host.likeness)
    return is_less_like and whole.energy > _WEAKEST_TORSO * part.energy


def _is_in_file(grid: SearchGrid, part: Place, whole: Place) -> bool:
    """Whether it goes the same way in the same direction. Torsos hide each other only if they walk so."""
    apart_deg = abs(grid.angle_deg(part.frequencies[DIRECTION]) - grid.angle_deg(whole.frequencies[DIRECTION]))
    torso_rad = wrapped(whole.frequencies[DOPPLER])
    goes_the_same_way = wrapped(part.frequencies[DOPPLER]) * torso_rad > 0
    return bool(apart_deg < _IN_FILE_DEG and goes_the_same_way and abs(torso_rad) < _SURE_DOPPLER_RAD)


def _share_a_cell(first: Place, second: Place) -> bool:
    return bool(abs(np.vdot(first.unit, second.unit)) ** 2 > _SAME_CELL)


def _is_in_lobe(grid: SearchGrid, doppler_rad: Array | float, body: Place) -> Array:
    reach_rad = max(_LOBE_BINS * grid.bins_rad[DOPPLER], grid.doppler_rad(_SWING_MPS))
    return np.abs(wrapped(doppler_rad - body.frequencies[DOPPLER])) < reach_rad


def _examined(spectrum: MoverSpectrum, body: Place, bodies: Sequence[Place], noise: float) -> _Suspect:
    grid = spectrum.aperture
    others = [other for other in bodies if other is not body]
    vectors = without(body.vectors, spectrum.units_of([other for other in others if not _share_a_cell(body, other)]))
    inverse_overlaps = gram_inverse(vectors @ vectors.conj().T, RANK_TOLERANCE)
    # (velocities, 3): along the body's unit vector, and its slopes in delay and in direction.
    amplitudes = spectrum.by_velocity @ vectors.conj().T @ inverse_overlaps
    covariance = amplitudes.conj().T @ amplitudes
    centre_rad = body.frequencies[DELAY] + covariance[0, 1].real / (covariance[0, 0].real + TINY)

    # Two torsos may cancel at one place, but then they show in its slopes. Whitening the three amplitudes adds the
    # people's powers, each over its own energy, wherever in the cell they are. One person's extent is no second one.
    covariance += np.diag([0, *extent_rad(grid, body) ** 2]) * covariance[0, 0]
    covariance += _OVER_NOISE * noise * len(amplitudes) * inverse_overlaps
    cell_power = ((amplitudes @ gram_inverse(covariance, RANK_TOLERANCE)) * amplitudes.conj()).real.sum(axis=1)
    height = cell_power[grid.cell_of(body.frequencies).velocity] / (cell_power.max() + TINY)

    own_power = squared_magnitude(separate(spectrum.by_velocity, spectrum.units_of([body, *others])).amplitudes[:, 0])
    in_lobe = own_power[_is_in_lobe(grid, spectrum.doppler_rad, body)].sum() / (float(own_power.sum()) + TINY)
    # Noise would make any faint body look like a limb.
    may_be_limb = has_limbs(grid, body) and in_lobe < _ONE_LINE and body.energy > STRONG_SNR * noise
    likeness = (height + in_lobe) / 2 if may_be_limb else 1.0
    return _Suspect(body, float(likeness), float(spectrum.doppler_rad[cell_power.argmax()]), float(centre_rad))
