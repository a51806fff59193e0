"""What a search gives: detections, and the maps that they were found in."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.grid import DIRECTION, SearchGrid, whole_bins
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap

# Fine enough that a picture of a beam looks smooth.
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
        bursts: How many of its bursts were mended, and how many left out.
    """

    detections: list[Detection]
    time_s: float
    _aperture: Aperture
    _products: Array
    _strongest_direction: Array
    bursts: BurstCounts = field(default_factory=BurstCounts)

    @property
    def num_range_bins(self) -> int:
        """Those of its maps. A `max_range_m` may make them fewer than the subcarriers."""
        return self._aperture.config.num_carriers

    @cached_property
    def range_doppler(self) -> RangeDopplerMap:
        """Each cell at its strongest angle."""
        aperture = self._aperture
        velocity_bin_mps = aperture.config.wavelength_m / (2 * aperture.period_s * aperture.num_snapshots)
        power = fft.fftshift(whole_bins(self._strongest_direction), axes=0)
        return RangeDopplerMap(power, aperture.config.range_bin_m, velocity_bin_mps)

    def range_angle(self, ranges_m: Array | None = None) -> tuple[Array, Array]:
        """The range-angle map, with each cell at its strongest velocity.

        Args:
            ranges_m: (ranges,); by default, the range-Doppler map's bins.

        Returns:
            The (angles,) in degrees, and the (angles, ranges) power.
        """
        aperture = self._aperture
        config = aperture.config
        delays = np.arange(config.num_carriers) if ranges_m is None else np.asarray(ranges_m) / config.range_bin_m
        range_filters = np.exp(2j * np.pi * np.outer(delays, config.carrier_indices) / config.num_carriers)
        by_velocity = fft.ifft(self._products.astype(np.complex64), axis=0, norm="forward")
        # (velocities x ranges, elements)
        profiles = (range_filters.astype(np.complex64) @ by_velocity).reshape(-1, aperture.array.size)

        directions = aperture.array.spatial_frequency(_MAP_ANGLES_DEG)
        rows = []
        # One angle at a time, since all of them at every velocity would take much memory.
        for weights in aperture.matched_weights(directions).astype(np.complex64):
            power = squared_magnitude(profiles @ weights).reshape(-1, len(delays))
            rows.append(power.max(axis=0))
        return _MAP_ANGLES_DEG, np.array(rows)


def detection_of(aperture: SearchGrid, frequencies: Array, energy: float, noise: float) -> Detection:
    """A target in physical units, from its frequencies, its energy in the filter and the noise power of one sample."""
    config = aperture.config
    angle_deg = math.nan
    if aperture.array.size > 1:
        angle_deg = float(aperture.angle_deg(frequencies[DIRECTION]))
    # The prefixes carry energy too, though the filter leaves it out.
    whole_energy = energy * config.symbol_length / config.num_carriers
    snr_db = float(to_db(whole_energy) - to_db(noise))
    return Detection(aperture.range_m(frequencies), aperture.velocity_mps(frequencies), angle_deg, snr_db)
