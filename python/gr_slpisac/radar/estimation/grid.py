"""The three axes of a search, and their units.

A target's `frequencies` are a (3,) array of its phase progressions, in radians:

| Index | Progression | Measures |
|---|---|---|
| `DOPPLER` | From snapshot to snapshot | Velocity |
| `DELAY` | From subcarrier to subcarrier | Range |
| `DIRECTION` | From element to element of the virtual array | Angle |

A *bin* is the resolution along one of them. A *map* is (directions, velocities, ranges), with `OVERSAMPLING` cells
for each bin, and its last two axes in FFT order.
"""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING, virtual_array_of, wrapped
from gr_slpisac.waveform import FrameConfig

DOPPLER = 0
DELAY = 1
DIRECTION = 2
# Where a target is, whatever its velocity: its delay and its direction.
PLACE = slice(DELAY, None)

# Two even lines make a triangular taper, whose rms width is 0.78 of an even one's for 4 x 4, and 0.71 in the limit.
_VIRTUAL_ARRAY_DENSITY = 0.75


class Cell(NamedTuple):
    """An index into a map."""

    direction: int
    velocity: int
    range: int


def strongest_cell(power: Array) -> Cell:
    """That of a map."""
    direction, velocity, range_ = np.unravel_index(power.argmax(), power.shape)
    return Cell(int(direction), int(velocity), int(range_))


def whole_bins(power: Array) -> Array:
    """A map without the cells between its velocity and range bins. In these, noise is nearly independent."""
    return power[..., ::OVERSAMPLING, ::OVERSAMPLING]


def fft_frequencies(size: int) -> Array:
    """(size,): the progression at each output of an FFT, from 0 to 2 pi."""
    return 2 * np.pi * np.arange(size) / size


class SearchGrid:
    """Converts between frequencies, bins, cells and physical units.

    Args:
        config: The frame configuration.
        num_snapshots: The OFDM symbols of a frame, or the frames of an interval.
        period_s: From one snapshot to the next.

    Attributes:
        array: The virtual array.
        shape: The numbers of snapshots, subcarriers and elements.
        bins_rad: (3,), one bin of each frequency.
        element_steps: (directions,), the direction of each plane of a map.
    """

    def __init__(self, config: FrameConfig, num_snapshots: int, period_s: float) -> None:
        self.config = config
        self.num_snapshots = num_snapshots
        self.period_s = period_s
        self.array = virtual_array_of(config)
        self.shape = (num_snapshots, config.num_carriers, self.array.size)
        self.bins_rad = np.array([2 * np.pi / num_snapshots, 2 * np.pi / config.num_carriers, self.array.bin_rad])
        self.element_steps = self.array.search_grid

    @property
    def densities(self) -> list[float]:
        """For `detection_threshold`: each searched axis's rms width, over that of an even and full aperture."""
        tones = self.config.carrier_indices[self.config.active]
        occupied_share = (np.ptp(tones) + 1) / self.config.num_carriers
        by_axis = (1.0, occupied_share, _VIRTUAL_ARRAY_DENSITY)
        return [density for density, size in zip(by_axis, self.shape, strict=True) if size > 1]

    def apart_bins(self, first: Array, second: Array) -> Array:
        """(3,): the distances between two sets of frequencies."""
        return np.abs(wrapped(first - second) / self.bins_rad)

    def frequencies_of(self, cell: tuple[int, int, int], oversampling: int = OVERSAMPLING) -> Array:
        """Those of a cell's centre."""
        direction, velocity, range_ = cell
        doppler = velocity * self.bins_rad[DOPPLER] / oversampling
        delay = range_ * self.bins_rad[DELAY] / oversampling
        return np.array([doppler, delay, self.element_steps[direction]])

    def cell_of(self, frequencies: Array, oversampling: int = OVERSAMPLING) -> Cell:
        """The cell nearest to these frequencies."""
        in_cells = frequencies / self.bins_rad * oversampling
        return Cell(
            direction=int(np.abs(wrapped(self.element_steps - frequencies[DIRECTION])).argmin()),
            velocity=round(in_cells[DOPPLER]) % (oversampling * self.num_snapshots),
            range=round(in_cells[DELAY]) % (oversampling * self.config.num_carriers),
        )

    def cells_near(self, frequencies: Array, reach_bins: float, oversampling: int = OVERSAMPLING) -> tuple[Array, ...]:
        """An index into a map, of the cells that are within reach along each axis."""

        def within_reach(centres: Array, axis: int) -> Array:
            return np.abs(wrapped(centres - frequencies[axis])) < reach_bins * self.bins_rad[axis]

        return np.ix_(
            within_reach(self.element_steps, DIRECTION),
            within_reach(fft_frequencies(oversampling * self.num_snapshots), DOPPLER),
            within_reach(fft_frequencies(oversampling * self.config.num_carriers), DELAY),
        )

    def delay_samples(self, frequencies: Array) -> float:
        """From -1 up, so that a target at zero range does not wrap to the far end."""
        delay = frequencies[DELAY] / self.bins_rad[DELAY]
        return float((delay + 1) % self.config.num_carriers - 1)

    def range_m(self, frequencies: Array) -> float:
        return self.delay_samples(frequencies) * self.config.range_bin_m

    def velocity_mps(self, frequencies: Array) -> float:
        """The range rate: the path there and back grows by a wavelength for each turn of the phase."""
        return float(wrapped(frequencies[DOPPLER]) / (4 * np.pi) * self.config.wavelength_m / self.period_s)

    def doppler_rad(self, velocity_mps: float) -> float:
        """The inverse of `velocity_mps`, without aliasing."""
        return 4 * np.pi * velocity_mps * self.period_s / self.config.wavelength_m

    def angle_deg(self, spatial_frequency: Array | float) -> Array:
        return self.array.angle_deg(spatial_frequency)
