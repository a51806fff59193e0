"""The 2-D DFT receiver: filter each subcarrier of each OFDM symbol, window, and transform."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import dft, map_power
from gr_slpisac.radar.maps.cancellation import Cancelled, cancel_strong_echoes, check_cancel_dopplers
from gr_slpisac.radar.maps.zone import dc_estimator, locate_zone
from gr_slpisac.radar.settings import FILTERS, WINDOWS
from gr_slpisac.waveform import AntennaArray, FrameConfig, extract_payload

# The reciprocal filter divides by no less than this share of the mean power, so that an empty cell stays finite.
_LEAST_POWER_SHARE = 1e-12
# Keeps the weights finite toward an angle from which a measured array hears nothing.
_LEAST_STEERING_NORM = 1e-30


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
        """(ranges,): each column's."""
        return np.arange(self.power.shape[1]) * self.range_bin_m

    @property
    def velocities_mps(self) -> Array:
        """(velocities,): each row's."""
        num_rows = len(self.power)
        return (np.arange(num_rows) - num_rows // 2) * self.velocity_bin_mps

    @property
    def relative_db(self) -> Array:
        """Power below the peak."""
        return to_db(self.power) - to_db(self.power.max())

    @property
    def clean_ranges_m(self) -> list[tuple[float, float]]:
        """Where the clean zone lies: no span without one, and two if it wraps around the map's end."""
        if not self.zone_m:
            return []
        left_m, right_m = self.extent[:2]
        width_m = right_m - left_m
        first_bin, last_bin = locate_zone(self.power, self.zone_m / self.range_bin_m)
        spans = []
        for wrap_m in (-width_m, 0, width_m):
            start_m = max(first_bin * self.range_bin_m + wrap_m, left_m)
            end_m = min(last_bin * self.range_bin_m + wrap_m, right_m)
            if start_m < end_m:
                spans.append((start_m, end_m))
        return spans

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells: left, right, bottom, top."""
        left_m = -self.range_bin_m / 2
        right_m = self.ranges_m[-1] + self.range_bin_m / 2
        bottom_mps = self.velocities_mps[0] - self.velocity_bin_mps / 2
        top_mps = self.velocities_mps[-1] + self.velocity_bin_mps / 2
        return left_m, right_m, bottom_mps, top_mps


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
    steering = array.steering(np.atleast_1d(angle_deg))
    # Weights of unit norm leave the noise power as it is.
    norms = np.maximum(np.linalg.norm(steering, axis=1, keepdims=True), _LEAST_STEERING_NORM)
    weights = (steering / norms).astype(np.complex64)
    return np.asarray(sum(weights[:, antenna, None] * echo for antenna, echo in enumerate(echoes)))


def taper(window: str, length: int) -> Array:
    """A window with no zero at its ends, so that no symbol or subcarrier is wasted."""
    if checks.one_of("window", window, WINDOWS) == "none":
        return np.ones(length)
    # This import is slow, and many programs need no window.
    from scipy.signal import get_window

    return get_window(window, 2 * length)[1::2]


def carrier_taper(config: FrameConfig, window: str) -> Array:
    """(carriers,) in FFT order: the window from the lowest subcarrier in use to the highest, and 0 in guard bands."""
    used = config.carrier_indices[config.active]
    # A negative index counts from the end, as FFT order does.
    band = np.arange(used.min(), used.max() + 1)
    weights = np.zeros(config.num_carriers)
    weights[band] = taper(window, len(band))
    return weights


@lru_cache(maxsize=16)
def _map_weights(config: FrameConfig, window: str) -> Array:
    """(symbols, carriers): the 2-D window, of unit norm."""
    num_symbols = config.num_symbols
    # This ramp moves zero velocity to the middle row, in place of an fftshift of every map.
    centring = np.exp(-2j * np.pi * (num_symbols // 2) * np.arange(num_symbols) / num_symbols)
    weights = np.outer(taper(window, num_symbols) * centring, carrier_taper(config, window))
    return (weights / np.linalg.norm(weights)).astype(np.complex64)


def _mean_power(config: FrameConfig, reference: Array) -> Array:
    """(..., 1, 1): each frame's, over the subcarriers in use. It is never 0."""
    used = reference if config.active.all() else reference[..., config.active]
    # As real and imaginary parts side by side, the energy takes one pass and no temporary array.
    parts = np.ascontiguousarray(used).view(used.real.dtype)
    energy = np.einsum("...mn,...mn->...", parts, parts)
    return np.maximum(energy / config.symbols_per_frame, np.finfo(parts.dtype).tiny)[..., None, None]


def _filtered(reference: Array, echo: Array, filter: str, mean_power: Array) -> Array:
    """(..., symbols, carriers): the echo with the data taken out. Both filters have a gain of `mean_power`."""
    product = np.multiply(reference.conj(), echo, order="C")
    if checks.one_of("filter", filter, FILTERS) == "reciprocal":
        least_power = _LEAST_POWER_SHARE * mean_power + np.finfo(reference.real.dtype).tiny
        product *= mean_power / np.maximum(squared_magnitude(reference), least_power)
    return product


def _cancel_in_each_frame(
    config: FrameConfig, sent: Array | None, reference: Array, echo: Array, most_dopplers: int, window: str
) -> tuple[Array, Array]:
    """The echo without the strong ones, and what stands for those in the map. Each is (..., symbols, carriers)."""
    expected = (config.num_antennas, *reference.shape)
    if sent is None or np.shape(sent) != expected:
        raise InputError(f"cancel_dopplers needs sent, each transmit antenna's spectra, of shape {expected}")
    reference, echo = np.broadcast_arrays(reference, echo)
    sent = np.broadcast_to(np.moveaxis(sent, 0, -3), (*echo.shape[:-2], config.num_antennas, *echo.shape[-2:]))
    residual = echo.astype(np.result_type(echo, np.complex64))
    strong = np.zeros_like(residual)
    active = config.active
    for frame in np.ndindex(echo.shape[:-2]):
        inputs = [values[frame][..., active] for values in (sent, reference, echo)]
        if not all(np.isfinite(values).all() for values in inputs):
            # As without cancellation, such a frame spoils its own map and no other.
            residual[frame] = np.nan
            continue
        own_sent, own_reference, own_echo = inputs
        cancelled = cancel_strong_echoes(own_sent, own_reference, own_echo, most_dopplers)
        residual[frame][:, active] = cancelled.residual
        strong[frame][:, active] = _one_row_each(cancelled, window)
    return residual, strong


def _one_row_each(cancelled: Cancelled, window: str) -> Array:
    """(symbols, carriers): a filter's output that puts each cancelled shift's range profile into its nearest row.

    A profile has range sidelobes of its own. Spread over rows by the window, they would fill CFAR's training cells.
    """
    num_symbols = len(cancelled.residual)
    rows = np.round(cancelled.shifts * num_symbols)
    tones = np.exp(2j * np.pi * np.outer(np.arange(num_symbols), rows) / num_symbols)
    # This undoes the window along Doppler, and keeps the height that it gives a peak.
    weights = taper(window, num_symbols)
    return (tones @ cancelled.gains) * (weights.mean() / weights)[:, None]


def _fill_dc_from_neighbours(product: Array) -> None:
    """Cubic interpolation from two subcarriers on each side, which serves the delays within the prefix."""
    near = product[..., 1] + product[..., -1]
    second = 2 % product.shape[-1]
    far = product[..., second] + product[..., -second]
    product[..., 0] = (4 * near - far) / 6


def _fill_dc_within_zone(config: FrameConfig, product: Array, zone_bins: float) -> None:
    """Interpolation from the zone's own delays. A first map, with the hole, says where they are."""
    product[..., 0] = 0
    first_maps = squared_magnitude(fft.ifft2(product * _map_weights(config, "hann")))
    for frame in np.ndindex(product.shape[:-2]):
        product[frame][:, 0] = product[frame] @ dc_estimator(config, first_maps[frame], zone_bins)


def range_doppler_power(
    config: FrameConfig,
    reference: Array,
    echo: Array,
    filter: str = "matched",
    window: str = "none",
    zone_bins: float = 0.0,
    *,
    cancel_dopplers: int = 0,
    sent: Array | None = None,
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
        cancel_dopplers: If not 0, strong echoes are cancelled by least squares at up to this many Doppler shifts: at
            zero, and at the strongest movers'. What is cancelled at a shift then shows in that shift's row alone.
            Each shift takes as many of a frame's OFDM symbols as there are transmit antennas.
        sent: (antennas, ..., symbols, carriers), each transmit antenna's spectra. Only cancellation needs them.

    Returns:
        Power of (..., velocities, ranges).
    """
    mean_power = _mean_power(config, reference)
    if check_cancel_dopplers(config, cancel_dopplers):
        residual, strong = _cancel_in_each_frame(config, sent, reference, echo, cancel_dopplers, window)
        product = _filtered(reference, residual, filter, mean_power)
        product += mean_power * strong
    else:
        product = _filtered(reference, echo, filter, mean_power)
    # A hole at DC would spread each target along its whole row.
    if config.dc_null and zone_bins:
        _fill_dc_within_zone(config, product, zone_bins)
    elif config.dc_null:
        _fill_dc_from_neighbours(product)
    # Scaled before it is squared, or powers in watts would underflow.
    product.view(product.real.dtype)[...] *= 1 / np.sqrt(mean_power)
    return map_power(product, _map_weights(config, window))
