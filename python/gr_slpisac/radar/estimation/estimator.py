"""Finding targets by successive cancellation: take the strongest, fit it, subtract it, and look again."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.frame_aperture import FrameAperture
from gr_slpisac.radar.estimation.residue import SAME_TARGET_BINS, Echo, core_of, strong_neighbours, targets_among
from gr_slpisac.radar.estimation.thresholds import GRID_LOSS, OVERSAMPLING, detection_threshold, noise_power
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig

_MOST_SWEEPS, _SETTLED_BINS = 12, 5e-4
# Beyond this many, each new target brings one sweep only: a scene that no points explain never settles.
_FEW_TARGETS = 4
_SPARE_STEPS = 12
# Leakage stands still near zero range, and has at least this share that no direction explains.
_LEAKAGE_BINS, _ZERO_RANGE_BINS, _LEAKAGE_SHARE = np.array([0.3, 1.2]), 0.03, 0.1
# Only an echo this far over the noise can leave a residue that matters.
_STRONG = 300.0
_PATCHES_BINS = ([-0.5, 0.0, 0.5], [-1.0, -0.5, 0.0, 0.5, 1.0])
_MAP_ANGLES_DEG = np.arange(-90.0, 90.5, 1.5)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The targets of one interval, and maps of it before any was cancelled.

    Attributes:
        detections: The targets, strongest first.
        time_s: The interval's time.
        _aperture: Internal: the interval's model, from which the maps are made.
        _products: Internal: the matched filter's products.
        _strongest_direction: Internal: the oversampled range-Doppler power at each cell's strongest angle.
    """

    detections: list[Detection]
    time_s: float
    _aperture: Aperture
    _products: Array
    _strongest_direction: Array

    @cached_property
    def range_doppler(self) -> RangeDopplerMap:
        """Each cell at its strongest angle."""
        aperture = self._aperture
        velocity_bin_mps = aperture.config.wavelength_m / (2 * aperture.period_s * aperture.shape[0])
        power = fft.fftshift(self._strongest_direction[::OVERSAMPLING, ::OVERSAMPLING], axes=0)
        return RangeDopplerMap(power, aperture.config.range_bin_m, velocity_bin_mps)

    def range_angle(self, ranges_m: Array | None = None) -> tuple[Array, Array]:
        """The range-angle map, with each cell at its strongest velocity.

        Args:
            ranges_m: (ranges,); by default, the range-Doppler map's bins.

        Returns:
            The (angles,) in degrees, and the (angles, ranges) power.
        """
        aperture, config = self._aperture, self._aperture.config
        bins = np.arange(config.num_carriers) if ranges_m is None else np.asarray(ranges_m) / config.range_bin_m
        matched = np.exp(2j * np.pi * np.outer(bins, config.carrier_indices) / config.num_carriers)
        by_velocity = fft.ifft(self._products.astype(np.complex64), axis=0, norm="forward")
        profiles = (matched.astype(np.complex64) @ by_velocity).reshape(-1, aperture.shape[2])
        steering = aperture.matched_weights(aperture.array.spatial_frequency(_MAP_ANGLES_DEG)).astype(np.complex64)
        rows = [squared_magnitude(profiles @ each).reshape(-1, len(bins)).max(axis=0) for each in steering]
        return _MAP_ANGLES_DEG, np.array(rows)


def detection_of(aperture: Aperture, frequencies: Array, energy: float, noise: float) -> Detection:
    config = aperture.config
    angle_deg = float(aperture.angle_deg(frequencies[2])) if aperture.shape[2] > 1 else math.nan
    # The prefixes carry energy too, though the filter leaves it out.
    snr_db = float(to_db(energy * config.symbol_length / config.num_carriers) - to_db(noise))
    return Detection(
        aperture.delay_samples(frequencies) * config.range_bin_m, aperture.velocity_mps(frequencies), angle_deg, snr_db
    )


def usual_noise(aperture: Aperture, noise: Array, frequencies: Array) -> float:
    """Of a direction, apart from the ranges and velocities that have more."""
    return float(noise[aperture.cell_of(frequencies, OVERSAMPLING)[0]].min())


def find_targets(aperture: Aperture, settings: RadarSettings, time_s: float = 0.0) -> Estimate:
    """Every target that stands above the noise around it by the false-alarm probability."""
    first_products = aperture.products()
    search = _Search(aperture, settings, aperture.power(aperture.element_steps, OVERSAMPLING, first_products))
    strongest_direction = search.power.max(axis=0)
    return Estimate(search.run(), time_s, aperture, first_products, strongest_direction)


class _Search:
    """`power` is the map of what is left."""

    def __init__(self, aperture: Aperture, settings: RadarSettings, power: Array) -> None:
        self._aperture, self._settings, self.power = aperture, settings, power
        self._threshold = detection_threshold(settings.false_alarm_probability, aperture.densities)
        self._echoes: list[Echo] = []
        self._dc: object = None
        self._noise = noise_power(power)

    def run(self) -> list[Detection]:
        aperture, most = self._aperture, self._settings.max_targets
        for _ in range(most + _SPARE_STEPS):
            if not (self._take_dc() or self._take_peak() or self._take_residue()):
                break
            self._refit(1 if len(self._echoes) > _FEW_TARGETS else _MOST_SWEEPS)
            self._drop_strays()
            self.power = aperture.power(aperture.element_steps, OVERSAMPLING)
            self._noise = noise_power(self.power)
            if len(targets_among(aperture, self._echoes)) >= most:
                break
        else:
            self._take_residue()
        if _FEW_TARGETS < len(self._echoes) < most:
            self._refit(_MOST_SWEEPS)
        return [
            detection_of(aperture, echo.frequencies, echo.energy, usual_noise(aperture, self._noise, echo.frequencies))
            for echo in targets_among(aperture, self._echoes)
            if echo.energy > self._threshold * self._noise_at(echo.frequencies)
        ]

    def _noise_at(self, frequencies: Array) -> float:
        return float(np.broadcast_to(self._noise, self.power.shape)[self._aperture.cell_of(frequencies, OVERSAMPLING)])

    def _stands_out(self, energy: float, freedoms: int) -> bool:
        """Whether a fit with so many complex unknowns took more than noise would give it."""
        return energy > (freedoms + 6 * math.sqrt(freedoms) + self._threshold) * float(self._noise.min())

    def _take_dc(self) -> bool:
        if self._dc is not None:
            return False
        cancelled, energy = self._aperture.absorb_dc()
        if self._stands_out(energy, self._aperture.config.num_rx_antennas):
            self._dc = cancelled
        elif cancelled is not None:
            self._aperture.restore(cancelled)
        return self._dc is not None

    def _take_peak(self) -> bool:
        aperture, power = self._aperture, self.power
        floor = max((echo.energy for echo in self._echoes), default=0) * 10 ** (-self._settings.dynamic_range_db / 10)
        over = power * (power > GRID_LOSS * np.maximum(self._threshold * self._noise, floor))
        for echo in self._echoes:
            if not echo.is_leakage:
                over[aperture.cells_near(echo.frequencies, SAME_TARGET_BINS, OVERSAMPLING)] = 0
        # The highest on the grid need not be the highest between its points.
        for _ in range(_FEW_TARGETS):
            if not over[cell := np.unravel_index(over.argmax(), over.shape)]:
                break
            frequencies, energy = aperture.refine(start := aperture.frequencies_of(cell, OVERSAMPLING))
            parent = core_of(aperture, frequencies, energy, self._echoes)
            if energy > max(self._threshold * self._noise_at(start), floor):
                # Where a fit around a stronger echo explains more than this point does, the peak is its residue.
                if any(
                    self._widen_patch(each, energy)
                    for each in strong_neighbours(aperture, frequencies, energy, self._echoes)
                ):
                    return True
                if not parent:
                    self._echoes.append(
                        self._leakage(frequencies) or Echo(frequencies, energy, aperture.cancel(frequencies))
                    )
                    return True
                if parent and self._widen_patch(parent):
                    return True
            over[aperture.cells_near(start, 1, OVERSAMPLING)] = 0
        return False

    def _leakage(self, frequencies: Array) -> Echo | None:
        """Leakage joins each pair of antennas at a phase of its own, so that no targets can stand in for it."""
        aperture = self._aperture
        if (aperture.apart_bins(frequencies, np.zeros(3))[:2] > _LEAKAGE_BINS).any() or any(
            each.is_leakage for each in self._echoes
        ):
            return None
        place = np.array([0, frequencies[1] * (aperture.apart_bins(frequencies, np.zeros(3))[1] > _ZERO_RANGE_BINS), 0])
        cancelled, energy, channel = aperture.absorb(place, [0])
        share = aperture.array.share_from_no_direction(channel[:, 0])
        if share > _LEAKAGE_SHARE and self._stands_out(share * energy, channel.size):
            return Echo(place, energy, cancelled, is_leakage=True)
        aperture.restore(cancelled)
        return None

    def _take_residue(self) -> bool:
        """What an echo leaves between the antennas makes no peak, but lifts the whole map's floor."""
        strong = [echo for echo in self._echoes if echo.energy > _STRONG * self._noise.min()]
        return any(self._widen_patch(echo) for echo in sorted(strong, key=lambda echo: -echo.energy)[:_FEW_TARGETS])

    def _widen_patch(self, echo: Echo, least_energy: float = 0.0) -> bool:
        wider = next((each for each in _PATCHES_BINS if len(each) > len(echo.patch_bins)), None)
        if not wider:
            return False
        cancelled, energy, channel = self._aperture.absorb(echo.frequencies, wider)
        self._aperture.restore(cancelled)
        if stands_out := self._stands_out(energy - least_energy, channel.size):
            echo.patch_bins = wider
        return stands_out

    def _drop_strays(self) -> None:
        """A refit may have drawn a point up against a stronger one."""
        for echo in [each for each in self._echoes if not (each.is_leakage or each.patch_bins)]:
            others = [each for each in self._echoes if each is not echo]
            if (parent := core_of(self._aperture, echo.frequencies, echo.energy, others)) and len(
                parent.patch_bins
            ) < len(_PATCHES_BINS[-1]):
                self._aperture.restore(echo.cancelled)
                self._echoes = others
                self._widen_patch(parent)
                self._refit(1)

    def _refit(self, sweeps: int) -> None:
        """Fit each echo again with the others cancelled, since each was biased by those found after it."""
        aperture = self._aperture
        for _ in range(sweeps):
            moved = 0.0
            for echo in self._echoes:
                for cancelled in (echo.patch, echo.cancelled):
                    if cancelled is not None:
                        aperture.restore(cancelled)
                if echo.is_leakage:
                    echo.cancelled, echo.energy, _ = aperture.absorb(echo.frequencies, [0])
                else:
                    frequencies, echo.energy = aperture.refine(echo.frequencies)
                    moved = max(moved, aperture.apart_bins(frequencies, echo.frequencies).max())
                    echo.frequencies, echo.cancelled = frequencies, aperture.cancel(frequencies)
                if echo.patch_bins:
                    echo.patch, energy, channel = aperture.absorb(echo.frequencies, echo.patch_bins)
                    echo.residue = max(energy - channel.size * float(self._noise.min()), 0)
            if self._dc is not None:
                aperture.restore(self._dc)
                self._dc = aperture.absorb_dc()[0]
            if moved < _SETTLED_BINS:
                return


def estimate_frame(
    config: FrameConfig, tx: Array, rx: Array, settings: RadarSettings | None = None, time_s: float = 0.0
) -> Estimate:
    """The range, velocity and angle of the targets in one frame.

    Args:
        config: The frame configuration.
        tx: (antennas, frame_length) samples sent.
        rx: (rx antennas, frame_length) samples heard.
        settings: The estimator's settings, if not the defaults.
        time_s: The time to give the estimate.
    """
    for name, samples, antennas in (("tx", tx, config.num_antennas), ("rx", rx, config.num_rx_antennas)):
        if samples.shape != (antennas, config.frame_length):
            raise InputError(f"{name} has shape {samples.shape}; expected {(antennas, config.frame_length)}")
    return find_targets(FrameAperture(config, tx, rx), settings or RadarSettings(), time_s)
