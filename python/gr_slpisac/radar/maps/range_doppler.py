"""The 2-D DFT receiver."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.fourier import dft, map_power
from gr_slpisac.radar.maps.zone import dc_estimator, locate_zone
from gr_slpisac.radar.settings import FILTERS, WINDOWS
from gr_slpisac.waveform import AntennaArray, FrameConfig, extract_payload


@dataclass(frozen=True, eq=False)
class RangeDopplerMap:
    """A range-Doppler map with its scales.

    Attributes:
        power: (velocities, ranges). Velocity rises with the row, and positive recedes.
        range_bin_m: The step from one column to the next.
        velocity_bin_mps: The step from one row to the next.
        zone_m: How far in range from each echo the map is free of that echo's sidelobes; 0 without a clean zone.
    """

    power: Array
    range_bin_m: float
    velocity_bin_mps: float
    zone_m: float = 0.0

    @classmethod
    def of_frame(cls, config: FrameConfig, power: Array, zone_m: float = 0.0) -> "RangeDopplerMap":
        """The map of one frame.

        Args:
            config: Gives the map's shape and bins.
            power: (velocities, ranges) as from `range_doppler_power`, or the same flattened.
            zone_m: The reach of the clean zone; 0 without one.
        """
        shaped = power.reshape(config.num_symbols, config.num_carriers)
        return cls(shaped, config.range_bin_m, config.velocity_bin_mps, zone_m)

    @property
    def ranges_m(self) -> Array:
        return np.arange(self.power.shape[1]) * self.range_bin_m

    @property
    def velocities_mps(self) -> Array:
        return (np.arange(len(self.power)) - len(self.power) // 2) * self.velocity_bin_mps

    @property
    def relative_db(self) -> Array:
        """Power below the peak."""
        return to_db(self.power) - to_db(self.power.max())

    @property
    def clean_ranges_m(self) -> list[tuple[float, float]]:
        """Where the clean zone lies: no span without one, and two if it wraps around the map's end."""
        if not self.zone_m:
            return []
        left, right = self.extent[:2]
        lowest, highest = (self.range_bin_m * end for end in locate_zone(self.power, self.zone_m / self.range_bin_m))
        spans = [(max(lowest + turn, left), min(highest + turn, right)) for turn in (left - right, 0, right - left)]
        return [span for span in spans if span[0] < span[1]]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells: left, right, bottom, top."""
        half_range, half_velocity = self.range_bin_m / 2, self.velocity_bin_mps / 2
        ranges, velocities = self.ranges_m, self.velocities_mps
        return (-half_range, ranges[-1] + half_range, velocities[0] - half_velocity, velocities[-1] + half_velocity)


def spectra(config: FrameConfig, frames: Array, early: int = 0) -> Array:
    """The unitary FFT of each designed OFDM symbol.

    Args:
        config: The frame configuration.
        frames: (..., frame_length) streams.
        early: Starts each symbol's window that many samples into its prefix.

    Returns:
        Complex (..., symbols, carriers), in FFT order.
    """
    return dft(extract_payload(config, frames, early), scale=config.num_carriers**-0.5)


def receive_beam(config: FrameConfig, echoes: list[Array] | Array, angle_deg: Array | float) -> Array:
    """Combine each antenna's (frames, length) toward an angle, which may be one for each frame."""
    is_whole = len(echoes) == config.num_rx_antennas
    array = config.rx_array if is_whole else AntennaArray(len(echoes), config.spacing_wavelengths)
    weights = array.steering(np.atleast_1d(angle_deg))
    weights = (weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30)).astype(np.complex64)
    return np.asarray(sum(weights[:, antenna, None] * echo for antenna, echo in enumerate(echoes)))


def taper(window: str, length: int) -> Array:
    """A window with no zero at its ends, so that no symbol or subcarrier is wasted."""
    if checks.one_of("window", window, WINDOWS) == "none":
        return np.ones(length)
    from scipy.signal import get_window

    return get_window(window, 2 * length)[1::2]


@lru_cache(maxsize=16)
def _weights(config: FrameConfig, window: str) -> Array:
    index = config.carrier_indices - config.carrier_indices[config.active].min()
    across = taper(window, int(index[config.active].max()) + 1)
    on_carriers = np.where((index >= 0) & (index < len(across)), across[np.clip(index, 0, len(across) - 1)], 0)
    count = config.num_symbols
    # This ramp moves zero velocity to the middle row, in place of an fftshift of every map.
    centring = np.exp(-2j * np.pi * (count // 2) * np.arange(count) / count)
    weights = np.outer(taper(window, count) * centring, on_carriers)
    return (weights / np.linalg.norm(weights)).astype(np.complex64)


def _fill_dc(config: FrameConfig, product: Array, zone_bins: float) -> None:
    """A hole at DC would spread each target along its whole row."""
    if not zone_bins:
        # Cubic interpolation serves the delays within the prefix.
        near, far = (product[..., step] + product[..., -step] for step in (1, 2 % config.num_carriers))
        product[..., 0] = (4 * near - far) / 6
        return
    product[..., 0] = 0
    unfilled = squared_magnitude(fft.ifft2(product * _weights(config, "hann")))
    for frame in np.ndindex(product.shape[:-2]):
        product[frame][:, 0] = product[frame] @ dc_estimator(config, unfilled[frame], zone_bins)


def range_doppler_power(
    config: FrameConfig,
    reference: Array,
    echo: Array,
    filter: str = "matched",
    window: str = "none",
    zone_bins: float = 0.0,
) -> Array:
    """Range-Doppler maps from the spectra of what went and came back.

    With a flat reference, noise has the same power in a cell as in a sample of the echo.

    Args:
        config: The frame configuration.
        reference: (..., symbols, carriers), the spectra sent.
        echo: (..., symbols, carriers), the spectra heard.
        filter: "matched" multiplies by conj(reference), and "reciprocal" divides by the reference.
        window: "none", "hann", "hamming" or "blackmanharris".
        zone_bins: The reach of a clean zone in range bins, less what the window takes. Without it, an empty DC
            subcarrier spoils the zone.

    Returns:
        Power of (..., velocities, ranges).
    """
    used = reference if config.active.all() else reference[..., config.active]
    parts = np.ascontiguousarray(used).view(used.real.dtype)
    tiny = np.finfo(parts.dtype).tiny
    mean = np.maximum(np.einsum("...mn,...mn->...", parts, parts) / config.symbols_per_frame, tiny)[..., None, None]
    product = np.multiply(reference.conj(), echo, order="C")
    if checks.one_of("filter", filter, FILTERS) == "reciprocal":
        product *= mean / np.maximum(squared_magnitude(reference), 1e-12 * mean + tiny)
    if config.dc_null:
        _fill_dc(config, product, zone_bins)
    # Scaled before it is squared, or powers in watts would underflow.
    product.view(product.real.dtype)[...] *= 1 / np.sqrt(mean)
    return map_power(product, _weights(config, window))
