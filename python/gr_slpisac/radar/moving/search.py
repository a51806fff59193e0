"""Moving targets over a coherent interval, each person as one.

A walker's limbs fill many velocities, but all from one range and angle. So once its torso is found, that place is
taken out at every velocity. What antenna errors and its extent still leave is expected in proportion to what was
taken, at each velocity and near that place alone.
"""

import math

import numpy as np
from scipy import fft, ndimage

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.estimator import Estimate, detection_of, usual_noise
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.thresholds import GRID_LOSS, OVERSAMPLING, detection_threshold, noise_power
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.radar.moving.clutter import chain_drift, chain_patterns, static_channel
from gr_slpisac.radar.moving.echo_space import EchoSpace, Place, without
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig

# Past this peak over the noise, sidelobes matter more than the 3 dB that it costs to lower them.
_STRONG, _LEAST_TAPERED_FRAMES, _HANN_DENSITY = 300.0, 16, 0.49
# What antenna errors, coupling and droop leave of an echo, at these distances in range bins.
_RESIDUE_BINS, _RESIDUE_DB = (1.3, 2, 3, 4, 8, 32), (-17, -25, -35, -45, -55, -70)
# A body: how far its parts reach, how far apart they may seem, and the fastest that has limbs.
_EXTENT_M, _SAME_BODY_M, _FASTEST_MPS = 0.25, 0.6, 4.0
# Limbs move at these multiples of the torso's velocity, give or take so much.
_LIMBS, _LIMB_SLACK_MPS, _TURNING = (-0.3, 2.3), 0.3, 1.25
_LIMB_SHARE, _TURNING_REACH = 0.2, 0.5
_BIAS_BINS, _MAIN_LOBE_BINS = 0.01, 2.5
# Of the static echoes, what drift may leave next to zero velocity.
_DRIFT_SHARE = 3e-9
# Taking the chains' drift out mirrors any limb that it hid: at most this share of it, within these bins of zero.
_MIRRORED_SHARE, _SLOW_BINS = 0.15, 3.6
_SPARE_TRIES = 24
# Cells this far under what may be left are not even tried, since a target beside a body seems to be part of it.
_WORTH_TRYING = 0.2
# What is left has range sidelobes too: at most this over the squared distance in bins, and a floor.
_SIDELOBES, _SIDELOBE_FLOOR = 1.5, 0.004
_LEAK, _SAME_PLACE = 0.02, 0.98


def find_moving(
    config: FrameConfig,
    cross: Array,
    gram: Array,
    period_s: float,
    settings: RadarSettings,
    time_s: float,
    is_aligned: bool,
) -> Estimate:
    """From (frames, carriers, ...) sums. `is_aligned` says that each burst was scaled onto the static echoes."""
    search = _Search(config, cross, gram, period_s, settings, is_aligned)
    return Estimate(search.run(), time_s, search.aperture, *search.first_maps)


class _Search:
    def __init__(
        self, config: FrameConfig, cross: Array, gram: Array, period_s: float, settings: RadarSettings, is_aligned: bool
    ) -> None:
        self.aperture, self._settings = IntervalAperture(config, cross, gram, period_s), settings
        present = gram[..., 0, 0].real.any(axis=1)
        space = self._space = EchoSpace(self.aperture, gram.sum(axis=0) / present.sum(), int(present.sum()))
        static = static_channel(cross, gram)
        moving: Array = cross - static @ gram
        densities = self.aperture.densities
        self._set_frames(space.matched(moving), 1.0 * present)
        power = squared_magnitude(self._outputs)
        if power.max() > _STRONG * middle(power[:, ::OVERSAMPLING, ::OVERSAMPLING]):
            is_tapered = len(cross) >= _LEAST_TAPERED_FRAMES
            densities[0] *= _HANN_DENSITY if is_tapered else 1
            window = present * taper("hann" if is_tapered else "none", len(cross))
            space = self._space = space.with_flat_band()
            self._set_frames(space.equalised(moving, gram), window, space.of_channel(chain_patterns(static)))
        self._threshold = detection_threshold(settings.false_alarm_probability, densities)
        self._doppler_rad = wrapped(2 * np.pi * np.arange(power.shape[1]) / power.shape[1])
        self._drift = self._allow_for_static(space.of_channel(static[None]), int(present.sum()), is_aligned)
        power = squared_magnitude(self._outputs)
        self._noise = noise_power(power, has_limbs=True)
        self.first_maps = (space.products(space.whitened(self._frames)), power.max(axis=0))
        self._bodies: list[Place] = []

    def _set_frames(self, frames: Array, window: Array, patterns: Array | None = None) -> None:
        size = OVERSAMPLING * len(frames)
        self._window = window / np.linalg.norm(window)
        frames = (frames - window @ frames / window.sum()) * self._window[:, None]
        self._spectrum = fft.ifft(frames.astype(np.complex64), size, axis=0, norm="forward")
        self._chain_drift = None if patterns is None else chain_drift(self._spectrum, patterns)
        if self._chain_drift is not None:
            self._spectrum -= self._chain_drift
        self._frames = fft.fft(self._spectrum, axis=0, norm="forward")[: len(frames)]
        self._outputs = self._space.profiles(self._spectrum)

    def _allow_for_static(self, static: Array, frames: int, is_aligned: bool) -> Array:
        """Phase noise makes the static echoes' direction noisy. Gives (1, velocities, ranges): what drift leaves."""
        space, unit = self._space, static[0] / (np.linalg.norm(static) + 1e-300)
        bins = self._doppler_rad / self.aperture.bins_rad[0]
        drift = _DRIFT_SHARE * frames * squared_magnitude(space.profiles(static)).max(axis=0)
        drift = drift / (1 + (bins[:, None] / 1.5) ** 6)
        if self._chain_drift is not None:
            slow = np.abs(bins) <= _SLOW_BINS
            taken = squared_magnitude(space.profiles(self._chain_drift[slow])).max(axis=(0, 1))
            drift[slow] += _MIRRORED_SHARE * taken
        noise = middle(squared_magnitude(self._outputs[:, ::OVERSAMPLING, ::OVERSAMPLING])) / math.log(2)
        along = squared_magnitude(self._spectrum @ unit.conj())
        # Phase noise is on both sides of zero velocity, and a target on one.
        own = max(
            middle(along) / math.log(2), 2 * np.minimum(along, along[-np.arange(len(along))]).max() / self._threshold
        )
        if is_aligned or own > 2 * noise:
            space.distrust(unit, 0.0 if is_aligned else math.sqrt(noise / own))
            self._frames, self._spectrum = space.whitened(self._frames), space.whitened(self._spectrum)
            self._outputs = space.profiles(self._spectrum)
        return drift[None]

    def run(self) -> list[Detection]:
        candidates, tried = self._candidates(), []
        for _ in range(self._settings.max_targets + _SPARE_TRIES):
            cell = np.unravel_index(candidates.argmax(), candidates.shape)
            if not candidates[cell] or len(self._bodies) >= self._settings.max_targets:
                break
            tried.append(self.aperture.frequencies_of(cell, OVERSAMPLING))
            place = self._refined(tried[-1], self._bodies)
            if is_new := self._is_new(place, self._bodies):
                self._bodies.append(place)
                self._refit()
                candidates = self._candidates()
            for start in tried if is_new else tried[-1:]:
                candidates[self.aperture.cells_near(start, 1.1, OVERSAMPLING)] = 0
        # The window lowers an echo's peak, but not the echo's energy.
        loss = np.count_nonzero(self._window) / self._window.sum() ** 2
        return [
            detection_of(
                self.aperture,
                each.frequencies,
                loss * each.energy,
                usual_noise(self.aperture, self._noise, each.frequencies),
            )
            for each in self._bodies
        ]

    def _noise_at(self, frequencies: Array) -> float:
        return float(
            np.broadcast_to(self._noise, self._outputs.shape)[self.aperture.cell_of(frequencies, OVERSAMPLING)]
        )

    def _columns(self, bodies: list[Place]) -> Array:
        """(bodies, values): their unit vectors."""
        return np.array([each.vectors[0] for each in bodies]).reshape(len(bodies), self._frames.shape[1])

    def _refined(self, start: Array, others: list[Place]) -> Place:
        return self._space.refine(self._frames, start, self._columns(others), self._noise_at(start))

    def _refit(self) -> None:
        """Each was biased by those found after it. It may have been found by a limb, or be a part of another."""
        bodies = self._bodies
        for _ in range(1 + (len(bodies) > 1)):
            amplitudes, gains = _separate(self._spectrum, self._columns(bodies))
            powers = squared_magnitude(amplitudes)
            for index, body in enumerate(bodies):
                leaked = gains[index] * (
                    _LEAK * np.delete(powers, index, axis=1).sum(axis=1) + self._drift[0].max(axis=1)
                )
                own, start = powers[:, index] * (powers[:, index] > leaked), body.frequencies.copy()
                if own.max() > 2 * powers[self.aperture.cell_of(start, OVERSAMPLING)[1], index]:
                    start[0] = self._doppler_rad[own.argmax()]
                bodies[index] = self._refined(start, bodies[:index] + bodies[index + 1 :])
        self._bodies = []
        for body in sorted(bodies, key=lambda each: -each.energy):
            self._bodies += [body] * self._is_new(body, self._bodies)

    def _candidates(self) -> Array:
        """(directions, velocities, ranges): the power of each cell that is worth trying, and 0 elsewhere."""
        columns, size = self._columns(self._bodies), self._outputs.shape[2]
        amplitudes, gains = _separate(self._spectrum, columns)
        power = squared_magnitude(
            self._outputs - amplitudes @ self._space.profiles(columns) if len(columns) else self._outputs
        )
        self._noise = noise_power(power, has_limbs=True)
        floor = max((each.energy for each in self._bodies), default=0) * 10 ** (-self._settings.dynamic_range_db / 10)
        by_range = power.max(axis=0)
        apart_bins = (
            np.abs((np.arange(size) - by_range.argmax(axis=1)[:, None] + size / 2) % size - size / 2) / OVERSAMPLING
        )
        sidelobes = by_range.max(axis=1, keepdims=True) * np.minimum(
            _SIDELOBES / (apart_bins**2 + 0.1) + _SIDELOBE_FLOOR, 0.99
        )
        level = np.maximum(GRID_LOSS * self._threshold * self._noise, np.maximum(sidelobes, floor) + self._drift)
        if not self._bodies:
            return power * (power > level)
        taken = squared_magnitude(amplitudes)
        shares = np.stack([self._residue_map(each) for each in self._bodies], axis=1)
        candidates = power * (power > np.maximum(level, _WORTH_TRYING * taken @ shares))
        for index, body in enumerate(self._bodies):
            direction, _, column = self.aperture.cell_of(body.frequencies, OVERSAMPLING)
            own = taken[:, index] / gains[index]
            of_others = np.delete(taken * shares[direction, :, column], index, axis=1).sum(axis=1)
            own_level = self._own_levels(body, own) + np.maximum(of_others, floor) + self._drift[0, :, column]
            candidates[direction, :, column] = own * (own > own_level)
        return candidates

    def _extent(self, body: Place) -> Array:
        """(2, values): how far the vector of a part of this body may stray from the body's own."""
        aperture, (range_m, velocity_mps) = self.aperture, self._range_and_velocity(body)
        along_m = _EXTENT_M + abs(velocity_mps) * aperture.period_s * aperture.shape[0] / 3
        across = aperture.array.spatial_frequency(np.degrees(np.arctan2(_EXTENT_M, max(range_m, 1))))
        return body.vectors[1:] * np.array([[along_m / aperture.config.range_bin_m * aperture.bins_rad[1]], [across]])

    def _radio_residue(self, body: Place, range_frequencies: Array) -> Array:
        apart_bins = np.abs(wrapped(range_frequencies - body.frequencies[1])) / self.aperture.bins_rad[1]
        return 10 ** (np.interp(apart_bins, _RESIDUE_BINS, _RESIDUE_DB) / 10)

    def _residue_map(self, body: Place) -> Array:
        """(directions, ranges): the share of a body that its extent and the radio may leave there."""
        size = self._outputs.shape[2]
        extent = squared_magnitude(self._space.profiles(self._extent(body))).sum(axis=1)
        return (extent + self._radio_residue(body, 2 * np.pi * np.arange(size) / size)).astype(np.float32)

    def _own_levels(self, body: Place, own: Array) -> Array:
        """(velocities,): what another target at a body's own place must exceed. Its limbs' velocities are closed."""
        aperture = self.aperture
        sidelobes = squared_magnitude(
            fft.ifft(self._window * np.exp(-1j * body.frequencies[0] * np.arange(len(self._window))), len(own))
        )
        envelope = ndimage.maximum_filter1d(sidelobes, 2 * OVERSAMPLING + 1, mode="wrap") / sidelobes.max()
        noise = max(self._noise_at(body.frequencies * [0, 1, 1] + [np.pi, 0, 0]), middle(own) * (len(own) >= 32))
        limbs_rad = wrapped(body.frequencies[0]) * np.array(_LIMBS if self._has_limbs(body) else (1, 1))
        reach_rad = np.ptp(limbs_rad) / 2 + _MAIN_LOBE_BINS * aperture.bins_rad[0]
        is_closed = np.abs(wrapped(self._doppler_rad - limbs_rad.mean())) < reach_rad
        return np.where(is_closed, np.inf, self._threshold * noise + 4 * body.energy * envelope)

    def _range_and_velocity(self, place: Place) -> tuple[float, float]:
        aperture = self.aperture
        return aperture.delay_samples(place.frequencies) * aperture.config.range_bin_m, aperture.velocity_mps(
            place.frequencies
        )

    def _has_limbs(self, body: Place) -> bool:
        return abs(self._range_and_velocity(body)[1]) < _FASTEST_MPS

    def _is_new(self, place: Place, stronger: list[Place]) -> bool:
        """Whether it explains more than noise, and more than what the stronger ones may leave."""
        columns = self._columns(stronger)
        # Limbs may cancel each other at one velocity, while what they leave does not.
        velocities = place.frequencies[0] + np.array([0, -1, 1]) * self.aperture.bins_rad[0]
        snapshots = np.exp(1j * np.outer(velocities, np.arange(len(self._frames)))) @ self._frames
        own = without(place.vectors[:1], columns)[0]
        unit = own / (np.linalg.norm(own) + 1e-12)
        before = squared_magnitude(_separate(snapshots, columns)[0]).max(axis=0)
        # A target beside a body is first taken for it, so the radio's share counts on what the body keeps.
        after = squared_magnitude(_separate(snapshots[:1], self._columns([*stronger, place]))[0][0, :-1])
        level = self._threshold * self._noise_at(place.frequencies)
        for body, taken, kept in zip(stronger, before, after, strict=True):
            level += taken * squared_magnitude(self._extent(body) @ unit.conj()).sum()
            level += min(kept, taken) * self._radio_residue(body, place.frequencies[1])
        is_more = abs(np.vdot(unit, snapshots[0])) ** 2 > level or self._is_alone_at_its_place(place, stronger)
        return is_more and not any(self._is_part(place, each) for each in stronger)

    def _is_alone_at_its_place(self, place: Place, stronger: list[Place]) -> bool:
        """Whether it shares a body's place, and differs from it in velocity only."""
        return place.energy > self._threshold * self._noise_at(place.frequencies) and any(
            abs(np.vdot(each.vectors[0], place.vectors[0])) ** 2 > _SAME_PLACE
            and np.isfinite(
                self._own_levels(each, np.zeros(len(self._doppler_rad)))[
                    self.aperture.cell_of(place.frequencies, OVERSAMPLING)[1]
                ]
            )
            for each in stronger
        )

    def _is_part(self, place: Place, body: Place) -> bool:
        """Whether it is at the body's place, as far as its own accuracy can tell, and moves as a part of it may."""
        aperture, (range_m, torso_mps) = self.aperture, self._range_and_velocity(body)
        apart_bins = aperture.apart_bins(place.frequencies, body.frequencies)
        sideways = aperture.array.spatial_frequency(np.degrees(np.arctan2(_SAME_BODY_M, max(range_m, 1))))
        reach_bins = np.array([_SAME_BODY_M / aperture.config.range_bin_m, sideways / aperture.bins_rad[2]])
        velocity_mps = self._range_and_velocity(place)[1]
        # Somebody who turns round within the interval goes both ways, but on the spot.
        is_back = self._has_limbs(body) and velocity_mps * np.sign(torso_mps) < -_LIMB_SLACK_MPS
        reach_bins = (reach_bins + _BIAS_BINS) * (_TURNING_REACH if is_back else 1)
        # The body is the stronger, so it is no less sure, even if this one counted as noise when it was fitted.
        deviations = np.hypot(place.deviations, np.minimum(body.deviations, place.deviations))
        if (apart_bins[1:] > reach_bins + 3 * deviations / aperture.bins_rad[1:]).any():
            return False
        if apart_bins[0] < _MAIN_LOBE_BINS or not self._has_limbs(body):
            return bool(apart_bins[0] < _MAIN_LOBE_BINS)
        is_limb = velocity_mps * torso_mps > 0 or place.energy < _LIMB_SHARE * body.energy
        return abs(velocity_mps) < (_LIMBS[1] if is_limb else _TURNING) * abs(torso_mps) + _LIMB_SLACK_MPS


def _separate(snapshots: Array, columns: Array) -> tuple[Array, Array]:
    """The (rows, columns) amplitudes of (columns, values) in (rows, values), and each one's gain in noise."""
    inverse = np.linalg.pinv(columns @ columns.conj().T, 1e-4, hermitian=True) if len(columns) else np.zeros((0, 0))
    return snapshots @ (columns.conj().T @ inverse).astype(snapshots.dtype), np.diag(inverse).real
