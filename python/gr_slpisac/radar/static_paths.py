"""A static channel as a few paths, each with one delay and a gain for every pair of antennas.

The paths are fitted together by least squares, so the sidelobes of one are never taken for another. A *bin* is the
delay resolution of the subcarriers in use, which is a little over a sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

# Delays are searched on a grid this many times as fine as the samples, and refined from there.
_OVERSAMPLING = 8
# Noise passes this multiple of its median power once in 30 million delays, even with one pair of antennas.
_NOISE_FACTOR = 25.0
# Under -45 dB of the strongest path, a radio's own spurs and filter tails look like paths.
_DYNAMIC_RANGE = 10**-4.5
# Enough for the strong paths of a room. The rest count as noise.
_MOST_PATHS = 16
# Each path needs this many subcarriers, or too few would be left to show the noise.
_TONES_PER_PATH = 4
# Closer paths would cancel each other with huge gains.
_LEAST_SEPARATION_BINS = 0.5
# Passband droop of 6 dB, or chains a fifth of a sample apart, put less than this share of a path's power a bin away.
_SKIRT_SHARE = 0.06
# Gains whose squared correlation is above this differ by little more than a common factor.
_ALIKE_CORRELATION = 0.8


@dataclass(frozen=True, eq=False)
class StaticPath:
    """One path of a channel.

    Attributes:
        delay_samples: From minus to plus half the number of subcarriers, since delays are cyclic.
        gains: (rx antennas, antennas).
    """

    delay_samples: float
    gains: Array

    @property
    def power(self) -> float:
        """Summed over the pairs of antennas."""
        return float(squared_magnitude(self.gains).sum())


@dataclass(frozen=True, eq=False)
class StaticPaths:
    """The paths that stand out of a channel.

    Attributes:
        paths: The strongest first. That one is always there, even if it is noise.
        least_power: A path, or a part of one, that is weaker than this may be noise.
    """

    paths: list[StaticPath]
    least_power: float


def find_static_paths(config: FrameConfig, channel: Array) -> StaticPaths:
    """The paths of a channel, each with the skirts that the radio's filters give it.

    Args:
        config: The frame configuration.
        channel: (carriers, rx antennas, antennas) in FFT order, and zero on unused subcarriers.
    """
    channel = finite_numbers("the channel", channel)
    if channel.ndim != 3 or len(channel) != config.num_carriers:
        raise InputError(
            f"the channel has shape {channel.shape}; expected ({config.num_carriers}, rx antennas, antennas)"
        )
    if not channel.any():
        raise InputError("the channel is all zero, so nothing marks a range of 0")
    is_used = channel.any(axis=(1, 2))
    band = _Band(config.carrier_indices[is_used], config.num_carriers)
    values = channel[is_used].reshape(is_used.sum(), -1).astype(complex)

    delays, least_power = _significant_delays(band, values)
    gains, _ = band.fit(delays, values)
    paths = []
    for members in _with_their_skirts(band, delays, gains):
        own_values = band.ramps(delays[members]) @ gains[members]
        delay = _refined(band, np.array([band.profile_delays[band.profile(own_values).argmax()]]), own_values)
        own_gains, _ = band.fit(delay, own_values)
        paths.append(StaticPath(float(band.wrapped(delay)[0]), own_gains.reshape(channel.shape[1:])))
    return StaticPaths(sorted(paths, key=lambda path: -path.power), least_power)


class _Band:
    """The subcarriers in use. `values` are (tones, pairs of antennas), and delays are in samples."""

    def __init__(self, tones: Array, num_carriers: int) -> None:
        self.tones = tones
        self.num_carriers = num_carriers
        self.bin_samples = num_carriers / (np.ptp(tones) + 1)
        self.slopes = -2j * np.pi * tones[:, None] / num_carriers
        self.profile_delays = self.wrapped(np.arange(_OVERSAMPLING * num_carriers) / _OVERSAMPLING)

    def wrapped(self, delays: Array) -> Array:
        half = self.num_carriers / 2
        return (delays + half) % self.num_carriers - half

    def apart_bins(self, first: Array, second: Array) -> Array:
        """(first, second): the distances between two sets of delays."""
        return np.abs(self.wrapped(np.subtract.outer(first, second))) / self.bin_samples

    def ramps(self, delays: Array) -> Array:
        """(tones, delays)."""
        return np.exp(self.slopes * delays)

    def fit(self, delays: Array, values: Array) -> tuple[Array, Array]:
        """The (delays, pairs) gains, and the (tones, pairs) residual."""
        ramps = self.ramps(delays)
        gains = np.linalg.lstsq(ramps, values, rcond=None)[0]
        return gains, values - ramps @ gains

    def profile(self, values: Array) -> Array:
        """The power that a lone path would have at each of `profile_delays`."""
        spectrum = np.zeros((len(self.profile_delays), values.shape[1]), complex)
        spectrum[self.tones] = values / len(self.tones)
        return squared_magnitude(fft.ifft(spectrum, axis=0, norm="forward")).sum(axis=1)


def _significant_delays(band: _Band, values: Array) -> tuple[Array, float]:
    """Add the residual's strongest peak for as long as it stands out. Returns the power that it must have, too."""
    most_paths = min(_MOST_PATHS, max(1, len(band.tones) // _TONES_PER_PATH))
    profile = band.profile(values)
    floor = _DYNAMIC_RANGE * profile.max()
    delays = np.zeros(0)
    while True:
        delays = _refined(band, np.append(delays, band.profile_delays[profile.argmax()]), values)
        _, residual = band.fit(delays, values)
        profile = band.profile(residual)
        least_power = max(floor, _NOISE_FACTOR * float(np.median(profile)))
        profile[band.apart_bins(band.profile_delays, delays).min(axis=1) <= _LEAST_SEPARATION_BINS] = 0
        if len(delays) == most_paths or profile.max() < least_power:
            return delays, least_power


def _refined(band: _Band, delays: Array, values: Array) -> Array:
    """The nearby delays that leave the least residual, and that stay apart."""
    delays = np.sort(band.wrapped(delays))
    gaps = np.diff(delays, append=delays[0] + band.num_carriers)
    room_after = np.maximum(gaps - _LEAST_SEPARATION_BINS * band.bin_samples, 0) / 2
    bounds = optimize.Bounds(delays - np.roll(room_after, 1), delays + room_after)
    # Relative to the residual at the start, so that the optimiser's tolerances suit weak paths too.
    scale = squared_magnitude(band.fit(delays, values)[1]).sum() + _DYNAMIC_RANGE * squared_magnitude(values).sum()

    def cost_and_gradient(trial: Array) -> tuple[float, Array]:
        gains, residual = band.fit(trial, values)
        gradient = -2 * np.sum(((band.slopes * band.ramps(trial)).T @ residual.conj()) * gains, axis=1).real
        return squared_magnitude(residual).sum() / scale, gradient / scale

    return optimize.minimize(cost_and_gradient, delays, jac=True, bounds=bounds, method="L-BFGS-B").x


def _with_their_skirts(band: _Band, delays: Array, gains: Array) -> list[list[int]]:
    """Groups of indices: a path, and then the weaker ones that its passing through a filter would explain."""
    powers = squared_magnitude(gains).sum(axis=1)
    apart_bins = band.apart_bins(delays, delays)
    # A smooth passband's skirts fall with the square of the distance, in amplitude.
    skirt_powers = _SKIRT_SHARE * powers / np.maximum(apart_bins, 1) ** 4
    are_alike = squared_magnitude(gains @ gains.conj().T) > _ALIKE_CORRELATION * np.outer(powers, powers)
    is_skirt_of = (powers[:, None] < skirt_powers) | (are_alike & (apart_bins < 1))
    groups: list[list[int]] = []
    for index in np.argsort(-powers).tolist():
        owner = next((group for group in groups if is_skirt_of[index, group[0]]), None)
        if owner is None:
            groups.append([index])
        else:
            owner.append(index)
    return groups
