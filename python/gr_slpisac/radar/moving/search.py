"""Moving targets over a coherent interval, each person as one.

A walker's limbs fill many velocities, but all from one range and angle: its *place*. So once its torso is found, that
place is taken out at every velocity. What antenna errors and its extent still leave is expected in proportion to what
was taken, at each velocity and near that place alone.
"""

from dataclasses import replace

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.algebra import separate
from gr_slpisac.radar.estimation.estimate import Estimate, detection_of
from gr_slpisac.radar.estimation.grid import DOPPLER, strongest_cell
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.estimation.residue import RADIO_RESIDUE_SHARE
from gr_slpisac.radar.estimation.thresholds import usual_noise
from gr_slpisac.radar.moving.acceptance import is_new_body
from gr_slpisac.radar.moving.candidates import Remainder
from gr_slpisac.radar.moving.limbs import torsos
from gr_slpisac.radar.moving.multipath import reflections
from gr_slpisac.radar.moving.spectrum import MoverSpectrum
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig

# The tries allowed beyond `max_targets`, for candidates that prove to be nothing new. It bounds the work.
_SPARE_TRIES = 24
# A try rules out the cells up to one bin from its own.
_TRIED_BINS = 1.1
# A body moves to another velocity if its place is this many times stronger there. Tuned.
_STRONGER_TORSO = 2


def find_moving(
    config: FrameConfig,
    cross: Array,
    gram: Array,
    period_s: float,
    settings: RadarSettings,
    time_s: float,
    is_aligned: bool,
    weights: Array | None = None,
) -> Estimate:
    """The moving targets of an interval.

    Args:
        config: The frame configuration.
        cross: (frames, carriers, rx antennas, antennas), each frame's sum of Y X^H.
        gram: (frames, carriers, antennas, antennas), its sum of X X^H.
        period_s: From one frame to the next.
        settings: The estimator's settings.
        time_s: The time to give the estimate.
        is_aligned: Each burst was scaled onto the static echoes.
        weights: (frames,), if the sums were multiplied by any.
    """
    aperture = IntervalAperture(config, cross, gram, period_s)
    spectrum = MoverSpectrum(aperture, cross, gram, settings.false_alarm_probability, is_aligned, weights)
    detections = MoverSearch(spectrum, settings).run()
    products = spectrum.space.products(spectrum.space.whitened(spectrum.by_frame))
    strongest_direction = squared_magnitude(spectrum.outputs).max(axis=0)
    return Estimate(detections, time_s, aperture, products, strongest_direction)


class MoverSearch:
    """The search for moving bodies. It leaves the spectrum as it is.

    Args:
        spectrum: The interval's.
        settings: The estimator's settings.
    """

    def __init__(self, spectrum: MoverSpectrum, settings: RadarSettings) -> None:
        self._spectrum = spectrum
        self._grid = spectrum.aperture
        self._settings = settings
        self._bodies: list[Place] = []
        self._remainder = Remainder(spectrum, self._bodies)

    def run(self) -> list[Detection]:
        """The bodies, strongest first."""
        max_targets = self._settings.max_targets
        tried: list[Array] = []
        candidates = self._untried_candidates(tried)
        for _ in range(max_targets + _SPARE_TRIES):
            cell = strongest_cell(candidates)
            if not candidates[cell] or len(self._bodies) >= max_targets:
                break
            start = self._grid.frequencies_of(cell)
            tried.append(start)
            place = self._refined(start, self._bodies)
            if self._is_new(place, self._bodies):
                self._add(place)
                candidates = self._untried_candidates(tried)
            else:
                candidates[self._grid.cells_near(start, _TRIED_BINS)] = 0
        return self._detections()

    def _detections(self) -> list[Detection]:
        spectrum = self._spectrum
        noise = float(self._remainder.noise.min())
        bodies = torsos(spectrum, self._bodies, noise)
        return [
            replace(self._detection_of(body), is_multipath=is_reflection)
            for body, is_reflection in zip(bodies, reflections(spectrum, bodies, noise), strict=True)
            if self._settings.is_in_range(self._grid.range_m(body.frequencies))
        ]

    def _untried_candidates(self, tried: list[Array]) -> Array:
        candidates = self._remainder.candidates(self._settings.dynamic_range_db)
        for start in tried:
            candidates[self._grid.cells_near(start, _TRIED_BINS)] = 0
        return candidates

    def _refined(self, start: Array, others: list[Place]) -> Place:
        spectrum = self._spectrum
        noise = self._remainder.noise_at(start)
        return spectrum.space.refine(spectrum.by_frame, start, spectrum.units_of(others), noise)

    def _is_new(self, place: Place, stronger: list[Place]) -> bool:
        return is_new_body(self._spectrum, place, stronger, self._remainder.noise_at(place.frequencies))

    def _add(self, place: Place) -> None:
        """Take one more body, and fit them all again, since each was biased by those found after it."""
        bodies = [*self._bodies, place]
        self._refit(bodies)
        if len(bodies) > 1:
            # The first of them was fitted beside the others' old places.
            self._refit(bodies)
        # One may have turned out to be a part of another.
        self._bodies = []
        for body in sorted(bodies, key=lambda body: -body.energy):
            if self._is_new(body, self._bodies):
                self._bodies.append(body)
        self._remainder = Remainder(self._spectrum, self._bodies)

    def _refit(self, bodies: list[Place]) -> None:
        """Replace each body in turn by its fit beside the others."""
        spectrum = self._spectrum
        separation = separate(spectrum.by_velocity, spectrum.units_of(bodies))
        # (velocities, bodies)
        powers = squared_magnitude(separation.amplitudes)
        from_drift = spectrum.drift_residue.max(axis=1)
        for index, body in enumerate(bodies):
            from_others = RADIO_RESIDUE_SHARE * np.delete(powers, index, axis=1).sum(axis=1)
            foreign_power = separation.noise_gains[index] * (from_others + from_drift)
            start = self._at_torso(body, powers[:, index], foreign_power)
            bodies[index] = self._refined(start, bodies[:index] + bodies[index + 1 :])

    def _at_torso(self, body: Place, power: Array, foreign_power: Array) -> Array:
        """A body's frequencies, at its torso's velocity, for it may have been found by a limb.

        Args:
            body: As fitted so far.
            power: (velocities,), at its place.
            foreign_power: (velocities,), how much of that may have leaked in from other bodies and from drift.
        """
        frequencies = body.frequencies.copy()
        own_power = np.where(power > foreign_power, power, 0)
        if own_power.max() > _STRONGER_TORSO * power[self._grid.cell_of(frequencies).velocity]:
            frequencies[DOPPLER] = self._spectrum.doppler_rad[own_power.argmax()]
        return frequencies

    def _detection_of(self, body: Place) -> Detection:
        # The window lowers an echo's peak, but not the echo's energy.
        energy = body.energy * self._spectrum.window_loss
        noise = usual_noise(self._grid, self._remainder.noise, body.frequencies)
        return detection_of(self._grid, body.frequencies, energy, noise)
