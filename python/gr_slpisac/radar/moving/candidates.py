"""What is left of a spectrum without the bodies found so far, and which of its cells are worth trying."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.estimation.algebra import separate
from gr_slpisac.radar.estimation.grid import DOPPLER, fft_frequencies
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import (
    dynamic_range_floor,
    extent_residue,
    radio_residue,
    range_sidelobes,
    shown_depth_share,
)
from gr_slpisac.radar.estimation.thresholds import GRID_LOSS, noise_at, noise_power
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING
from gr_slpisac.radar.moving.body import own_velocities
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# A cell is tried from this share of the residue that may be there. It is under 1 because most of a target beside a
# body is at first taken for that body. Tuned.
_WORTH_TRYING = 0.2
# A target at a body's own place must have twice the amplitude of that body's Doppler sidelobes.
_OVER_DOPPLER_SIDELOBES = 4
# With fewer cells in velocity, a body's own limbs would set their median.
_LEAST_CELLS_FOR_MEDIAN = 32


class Remainder:
    """A spectrum with each body's place taken out at every velocity.

    Args:
        spectrum: The interval's.
        bodies: Those found so far.

    Attributes:
        power: The map of what is left.
        noise: Its noise, as from `noise_power`.
    """

    def __init__(self, spectrum: MoverSpectrum, bodies: Sequence[Place]) -> None:
        self._spectrum = spectrum
        self._grid = spectrum.aperture
        self._bodies = tuple(bodies)
        units = spectrum.units_of(bodies)
        separation = separate(spectrum.by_velocity, units)
        # (velocities, bodies): the power taken out at each body's place.
        self._taken = squared_magnitude(separation.amplitudes)
        self._noise_gains = separation.noise_gains
        outputs = spectrum.outputs
        if bodies:
            outputs = outputs - separation.amplitudes @ spectrum.space.profiles(units)
        self.power = squared_magnitude(outputs)
        self.noise = noise_power(self.power, has_limbs=True, gap_sidelobes=spectrum.gap_sidelobes)

    def noise_at(self, frequencies: Array) -> float:
        """The noise in the cell of these frequencies."""
        return noise_at(self._grid, self.noise, frequencies)

    def candidates(self, dynamic_range_db: float) -> Array:
        """A map: the power of each cell that is worth trying, and 0 elsewhere."""
        spectrum = self._spectrum
        floor = dynamic_range_floor((body.energy for body in self._bodies), dynamic_range_db)
        over_noise = GRID_LOSS * spectrum.threshold * self.noise
        over_artefacts = np.maximum(range_sidelobes(self.power), floor) + spectrum.drift_residue
        level = np.maximum(over_noise, np.maximum(over_artefacts, spectrum.step_residue))
        if not self._bodies:
            return _kept_over(self.power, level)

        # (velocities, bodies, causes) and (directions, bodies, causes, ranges)
        sources = np.stack([self._residue_sources(index) for index in range(len(self._bodies))], axis=1)
        shares = np.stack([self._residue_shares(body) for body in self._bodies], axis=1)
        from_all = sources.reshape(len(sources), -1) @ shares.reshape(len(shares), -1, shares.shape[-1])
        level = np.maximum(level, _WORTH_TRYING * from_all)
        candidates = _kept_over(self.power, level)

        # Nothing is left at a body's own place, so a second target there is sought in what was taken out.
        for index, body in enumerate(self._bodies):
            cell = self._grid.cell_of(body.frequencies)
            power = self._taken[:, index] / self._noise_gains[index]
            residues = (sources * shares[cell.direction, ..., cell.range]).sum(axis=2)
            from_others = np.delete(residues, index, axis=1).sum(axis=1)
            level = self._own_level(body, power) + np.maximum(from_others, floor)
            level += spectrum.drift_residue[:, cell.range] + spectrum.step_residue[:, cell.range]
            candidates[cell.direction, :, cell.range] = _kept_over(power, level)
        return candidates

    def _residue_sources(self, index: int) -> Array:
        """(velocities, 2): the power of one body that each of its `_residue_shares` is a share of."""
        taken = self._taken[:, index]
        from_depth = taken * shown_depth_share(self._grid, self._bodies[index], taken, self.power)
        return np.column_stack([from_depth, taken]).astype(np.float32)

    def _residue_shares(self, body: Place) -> Array:
        """(directions, 2, ranges): the share of a body that its depth may leave there; and its width and the radio."""
        shares = squared_magnitude(self._spectrum.space.profiles(extent_residue(self._grid, body)))
        shares[:, 1] += radio_residue(self._grid, body, fft_frequencies(self.power.shape[2]))
        return shares

    def _own_level(self, body: Place, power: Array) -> Array:
        """(velocities,): what a second target must exceed in the (velocities,) power at a body's place."""
        spectrum = self._spectrum
        # The noise at this place, at the velocity furthest from the clutter.
        at_fastest = body.frequencies.copy()
        at_fastest[DOPPLER] = np.pi
        noise = self.noise_at(at_fastest)
        if len(power) >= _LEAST_CELLS_FOR_MEDIAN:
            noise = max(noise, middle(power))
        level = spectrum.threshold * noise + _OVER_DOPPLER_SIDELOBES * body.energy * self._doppler_sidelobes(body)
        return np.where(own_velocities(self._grid, body, spectrum.doppler_rad), np.inf, level)

    def _doppler_sidelobes(self, body: Place) -> Array:
        """(velocities,): the envelope of a steady echo's spectrum, over its peak. Missing frames raise it."""
        window = self._spectrum.window
        echo = np.exp(-1j * body.frequencies[DOPPLER] * np.arange(len(window)))
        power = squared_magnitude(fft.ifft(window * echo, OVERSAMPLING * len(window)))
        # The highest within a bin each way, which fills the nulls.
        envelope = ndimage.maximum_filter1d(power, 2 * OVERSAMPLING + 1, mode="wrap")
        return envelope / power.max()


def _kept_over(power: Array, level: Array) -> Array:
    return np.where(power > level, power, 0)
