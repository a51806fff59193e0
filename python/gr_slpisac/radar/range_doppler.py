"""The 2-D DFT receiver."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.radar.settings import FILTERS, WINDOWS
from gr_slpisac.waveform import AntennaArray, FrameConfig, extract_payload

# Above the highest sidelobe of a map without a window.
_STRONG_ECHO = 0.06
_FILL_REGULARISATION = 1e-4


@dataclass(frozen=True, eq=False)
class RangeDopplerMap:
    """`power` is (velocities, ranges). Velocity rises with the row, and positive recedes.

    `zone_m` is how far in range from each echo it is free of that echo's sidelobes; 0 without a clean zone.
    """

    power: Array
    range_bin_m: float
    velocity_bin_mps: float
    zone_m: float = 0.0

    @classmethod
    def of_frame(cls, config: FrameConfig, power: Array, zone_m: float = 0.0) -> "RangeDopplerMap":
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
        """The spans that lie in the zone of every strong echo: none, one, or two where the map wraps around."""
        (left, right), (first, last) = self.extent[:2], _strong_bins(self.power.max(axis=0))
        lowest, highest = last * self.range_bin_m - self.zone_m, first * self.range_bin_m + self.zone_m
        spans = [(max(lowest + turn, left), min(highest + turn, right)) for turn in (left - right, 0, right - left)]
        return [span for span in spans if span[0] < span[1]]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells: left, right, bottom, top."""
        half_range, half_velocity = self.range_bin_m / 2, self.velocity_bin_mps / 2
        ranges, velocities = self.ranges_m, self.velocities_mps
        return (-half_range, ranges[-1] + half_range, velocities[0] - half_velocity, velocities[-1] + half_velocity)


def _strong_bins(profile: Array) -> tuple[int, int]:
    """The first and the last strong peak of a range profile, taken the short way round from the strongest."""
    is_peak = (profile >= np.roll(profile, 1)) & (profile >= np.roll(profile, -1))
    strongest, half = int(profile.argmax()), len(profile) // 2
    peaks = np.flatnonzero(is_peak & (profile >= _STRONG_ECHO * profile[strongest]))
    offsets = (peaks - strongest + half) % len(profile) - half
    return strongest + int(offsets.min(initial=0)), strongest + int(offsets.max(initial=0))


def spectra(config: FrameConfig, frames: Array, early: int = 0) -> Array:
    """(..., symbols, carriers) from (..., frame_length) streams."""
    return fft.fft(extract_payload(config, frames, early), norm="ortho")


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


@lru_cache(maxsize=64)
def _dc_estimator(config: FrameConfig, first_bin: float, last_bin: float) -> Array:
    """(carriers,) weights that give the product at DC for these delays, and that draw on these lags alone."""
    delays = np.linspace(first_bin, last_bin, round(4 * (last_bin - first_bin)) + 2)
    echoes = np.exp(-2j * np.pi * np.outer(delays, config.carrier_indices) / config.num_carriers) * config.active
    gram = echoes @ echoes.conj().T + _FILL_REGULARISATION * config.num_active * np.eye(len(delays))
    return echoes.conj().T @ np.linalg.solve(gram, np.ones(len(delays)))


def _fill_dc(config: FrameConfig, product: Array, has_zone: bool) -> None:
    """A hole at DC would spread each target along its whole row."""
    if not has_zone:
        # Cubic interpolation serves the delays within the prefix.
        near, far = (product[..., step] + product[..., -step] for step in (1, 2 % config.num_carriers))
        product[..., 0] = (4 * near - far) / 6
        return
    # In a zone, neighbouring products are random, and only the lags near the strong echoes are clean.
    product[..., 0] = 0
    profiles = squared_magnitude(fft.ifft(product * np.abs(_weights(config, "hann")))).sum(axis=-2)
    for frame in np.ndindex(profiles.shape[:-1]):
        first, last = _strong_bins(profiles[frame])
        product[frame][:, 0] = product[frame] @ _dc_estimator(config, first - 0.5, last + 0.5)


def range_doppler_power(
    config: FrameConfig,
    reference: Array,
    echo: Array,
    filter: str = "matched",
    window: str = "none",
    has_zone: bool = False,
) -> Array:
    """(..., velocities, ranges) power, from the (..., symbols, carriers) spectra of what went and came back.

    The matched filter multiplies by conj(reference), and the reciprocal one divides by the reference. With
    a flat reference, noise has the same power in a cell as in a sample of the echo. Say `has_zone` for frames
    with a clean zone, or an empty DC subcarrier spoils it.
    """
    used = reference if config.active.all() else reference[..., config.active]
    parts = np.ascontiguousarray(used).view(used.real.dtype)
    tiny = np.finfo(parts.dtype).tiny
    mean = np.maximum(np.einsum("...mn,...mn->...", parts, parts) / config.symbols_per_frame, tiny)[..., None, None]
    product = np.multiply(reference.conj(), echo, order="C")
    if checks.one_of("filter", filter, FILTERS) == "reciprocal":
        product *= mean / np.maximum(squared_magnitude(reference), 1e-12 * mean + tiny)
    if config.dc_null:
        _fill_dc(config, product, has_zone)
    product *= _weights(config, window)
    squares = fft.ifft2(product, norm="forward", overwrite_x=True).view(product.real.dtype)
    squares *= 1 / np.sqrt(mean)
    squares *= squares
    return squares[..., 0::2] + squares[..., 1::2]
