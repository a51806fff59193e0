"""Finding targets by successive cancellation: take the strongest, fit it, subtract it, and look again."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.radar.aperture import Aperture
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.frame_aperture import FrameAperture
from gr_slpisac.radar.range_doppler import RangeDopplerMap
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.radar.virtual_array import wrapped
from gr_slpisac.waveform import FrameConfig

_OVERSAMPLING = 2
# A peak between the points of the search grid loses up to this much there.
_GRID_LOSS = 0.6
# What cancellation leaves this near to a target, in bins, belongs to that target.
_SAME_TARGET_BINS = 0.6
_MOST_SWEEPS, _SETTLED_BINS = 12, 5e-4
# Beyond this many, each new target brings one sweep only: a scene that no points explain never settles.
_FEW_TARGETS = 4
_MAP_ANGLES_DEG = np.arange(-90.0, 90.5, 1.5)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The targets of one interval, strongest first, and maps of it before any was cancelled."""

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
        power = fft.fftshift(self._strongest_direction[::_OVERSAMPLING, ::_OVERSAMPLING], axes=0)
        return RangeDopplerMap(power, aperture.config.range_bin_m, velocity_bin_mps)

    def range_angle(self) -> tuple[Array, Array]:
        """Angles in degrees, and (angles, ranges) power with each cell at its strongest velocity."""
        steps = self._aperture.array.spatial_frequency(_MAP_ANGLES_DEG)
        rows = [self._aperture.power(step[None], 1, self._products)[0].max(axis=0) for step in steps]
        return _MAP_ANGLES_DEG, np.array(rows)


@dataclass
class _Fit:
    frequencies: Array
    energy: float
    cancelled: object


def find_targets(aperture: Aperture, settings: RadarSettings, time_s: float = 0.0) -> Estimate:
    """Every target that stands above the noise of its direction by the false-alarm probability."""
    threshold = -math.log(settings.false_alarm_probability)
    first_products = aperture.products()
    power = aperture.power(aperture.element_steps, _OVERSAMPLING, first_products)
    strongest_direction = power.max(axis=0)
    fits: list[_Fit] = []
    for _ in range(settings.max_targets):
        noise = _noise_power(power)
        floor = max((fit.energy for fit in fits), default=0) * 10 ** (-settings.dynamic_range_db / 10)
        levels = np.maximum(threshold * noise, floor)
        _blank_known(aperture, power, fits)
        direction = int((power.max(axis=(1, 2)) * (power.max(axis=(1, 2)) > _GRID_LOSS * levels)).argmax())
        cell = np.unravel_index(power[direction].argmax(), power.shape[1:])
        if not power[direction][cell] > _GRID_LOSS * levels[direction]:
            break
        start = np.append(np.array(cell) * aperture.bins_rad[:2] / _OVERSAMPLING, aperture.element_steps[direction])
        frequencies, energy = aperture.refine(start)
        if energy <= levels[direction]:
            break
        fits.append(_Fit(frequencies, energy, aperture.cancel(frequencies)))
        _refit(aperture, fits, 1 if len(fits) > _FEW_TARGETS else _MOST_SWEEPS)
        power = aperture.power(aperture.element_steps, _OVERSAMPLING)
    else:
        noise = _noise_power(power)
    if _FEW_TARGETS < len(fits) < settings.max_targets:
        _refit(aperture, fits, _MOST_SWEEPS)

    detections = []
    for fit in _distinct(aperture, fits):
        own_noise = noise[np.abs(wrapped(aperture.element_steps - fit.frequencies[2])).argmin()]
        if fit.energy > threshold * own_noise:
            range_m = aperture.delay_samples(fit.frequencies) * aperture.config.range_bin_m
            angle_deg = float(aperture.angle_deg(fit.frequencies[2])) if aperture.shape[2] > 1 else math.nan
            # The prefixes carry energy too, though the filter leaves it out.
            whole_energy = fit.energy * aperture.config.symbol_length / aperture.config.num_carriers
            snr_db = float(to_db(whole_energy) - to_db(own_noise))
            detections.append(Detection(range_m, aperture.velocity_mps(fit.frequencies), angle_deg, snr_db))
    return Estimate(detections, time_s, aperture, first_products, strongest_direction)


def _noise_power(power: Array) -> Array:
    """For each direction, since a target's sidelobes raise the floor in its own. Targets barely move a median."""
    cells = power[:, ::_OVERSAMPLING, ::_OVERSAMPLING].reshape(len(power), -1)
    # A median of few cells is uncertain, and one that comes out low would let noise through.
    noise = np.median(cells, axis=1) / math.log(2)
    return np.maximum(noise, np.median(noise))


def _apart_bins(aperture: Aperture, first: Array, second: Array) -> float:
    return float(np.abs(wrapped(first - second) / aperture.bins_rad).max())


def _blank_known(aperture: Aperture, power: Array, fits: list[_Fit]) -> None:
    grids = [np.arange(size) * 2 * np.pi / size for size in power.shape[1:]] + [aperture.element_steps]
    for fit in fits:
        rows, columns, directions = (
            np.abs(wrapped(grid - step)) < _SAME_TARGET_BINS * bin_rad
            for grid, step, bin_rad in zip(grids, fit.frequencies, aperture.bins_rad, strict=True)
        )
        power[np.ix_(directions, rows, columns)] = 0


def _refit(aperture: Aperture, fits: list[_Fit], sweeps: int) -> None:
    """Fit each target again with the others cancelled, since each was biased by those found after it."""
    for _ in range(sweeps):
        moved = 0.0
        for fit in fits:
            aperture.restore(fit.cancelled)
            frequencies, fit.energy = aperture.refine(fit.frequencies)
            moved = max(moved, _apart_bins(aperture, frequencies, fit.frequencies))
            fit.frequencies, fit.cancelled = frequencies, aperture.cancel(frequencies)
        if moved < _SETTLED_BINS:
            return


def _distinct(aperture: Aperture, fits: list[_Fit]) -> list[_Fit]:
    kept: list[_Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.energy):
        if all(_apart_bins(aperture, fit.frequencies, other.frequencies) > _SAME_TARGET_BINS for other in kept):
            kept.append(fit)
    return kept


def estimate_frame(
    config: FrameConfig, tx: Array, rx: Array, settings: RadarSettings | None = None, time_s: float = 0.0
) -> Estimate:
    """The targets in one frame, from (antennas, frame_length) sent and (rx antennas, frame_length) heard."""
    for name, samples, antennas in (("tx", tx, config.num_antennas), ("rx", rx, config.num_rx_antennas)):
        if samples.shape != (antennas, config.frame_length):
            raise InputError(f"{name} has shape {samples.shape}; expected {(antennas, config.frame_length)}")
    return find_targets(FrameAperture(config, tx, rx), settings or RadarSettings(), time_s)
