"""The earliest path in a capture, between samples, once some path's lag is known."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.fourier import phasor
from gr_slpisac.radar.frame_channel import fitted_channel
from gr_slpisac.radar.frame_lag import strongest_lag_near
from gr_slpisac.radar.integration import frame_sums
from gr_slpisac.radar.range_zero import RangeZero, earliest_path, find_range_zero
from gr_slpisac.radar.static_paths import StaticPaths, find_static_paths
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.waveform import FrameConfig, extract_payload

# Delays that are closer than this are the same one.
SAME_SAMPLES = 0.5
# Doppler shifts are searched on a grid this many times as fine as their resolution.
_DOPPLER_OVERSAMPLING = 64
# A path under this Doppler shift keeps most of its power in the static channel.
_STATIC_BINS = 0.4
# Subcarriers with less than this share of the mean power are guards, which a capture does not list.
_USED_SHARE = 0.05
# Directions that got less than this share of a subcarrier's power would bring more noise than channel.
_RIDGE = 0.01
# Without guard bands, a fraction of a sample reads about 7% short. Each further measurement leaves 7% of the error.
_REFINEMENTS = 2
# Interpolation that leaves this much more unexplained has done harm, and not by chance.
_HARM = 1.05


class FirstArrival(NamedTuple):
    """The earliest path.

    Attributes:
        zero: What is known of it. Its delay is the index in the capture at which it brings the probe's first sample.
        strongest_lag: The same for the strongest path, to the nearest sample.
        is_moving: Whether the strongest path has a Doppler shift.
        is_band_limited: The samples can be interpolated, as a radio's can. A simulation may have delayed each OFDM
            symbol by itself.
    """

    zero: RangeZero
    strongest_lag: int
    is_moving: bool
    is_band_limited: bool


def find_first_arrival(config: FrameConfig, probe: Array, heard: Array, lag: int) -> FirstArrival | None:
    """From the channel that some OFDM symbols show. None if no path stands out of it.

    Args:
        config: The frame configuration.
        probe: (antennas, samples) of whole symbols that were sent.
        heard: (rx antennas, samples).
        lag: The index in `heard` at which some path brings the probe's first sample.
    """
    length = probe.shape[1]
    config = dataclasses.replace(config, num_symbols=length // config.symbol_length)
    strongest_lag = strongest_lag_near(config, probe, heard, lag)
    echo = window_of(heard, strongest_lag, length)
    doppler_bins = _doppler_bins(config, probe, echo)
    is_moving = abs(doppler_bins) >= _STATIC_BINS
    if is_moving:
        # It is fitted along with the static channel, or it would be noise that hides weak leakage.
        probe = np.concatenate([probe, probe * phasor(doppler_bins / length, length)])
    zero = _earliest(config, probe, echo)
    if zero is None or not zero.stands_out:
        return None

    delay = zero.delay_samples
    is_band_limited = True
    if abs(delay) < 1:
        interpolated = window_of(heard, strongest_lag + delay, length)
        is_band_limited = _unexplained(config, probe, interpolated) <= _HARM * _unexplained(config, probe, echo)
    for _ in range(_REFINEMENTS if is_band_limited else 0):
        fraction = delay - round(delay)
        again = _earliest(config, probe, window_of(heard, strongest_lag + fraction, length))
        if again and abs(again.delay_samples + fraction - delay) < SAME_SAMPLES:
            delay = again.delay_samples + fraction
    zero = dataclasses.replace(zero, delay_samples=strongest_lag + delay)
    return FirstArrival(zero, strongest_lag, is_moving, is_band_limited)


def _doppler_bins(config: FrameConfig, tx: Array, rx: Array) -> float:
    """The turns that the path at delay 0 makes during one frame."""
    by_symbol = np.einsum("rsn,tsn->rts", extract_payload(config, rx), extract_payload(config, tx).conj())
    size = _DOPPLER_OVERSAMPLING * config.num_symbols
    power = squared_magnitude(fft.fft(by_symbol, size)).sum(axis=(0, 1))
    # One symbol shows no turn at all.
    return float(fft.fftfreq(size)[power.argmax()] * config.num_symbols) if config.num_symbols > 1 else 0.0


def _earliest(config: FrameConfig, tx: Array, rx: Array) -> RangeZero | None:
    """`tx` has each antenna twice if the strongest path moves: the second time at its Doppler shift."""
    channel = fitted_channel(frame_sums(config, tx, rx), _RIDGE, _USED_SHARE)
    if not channel.any():
        return None
    if len(tx) == config.num_antennas:
        return find_range_zero(config, channel)
    at_rest, at_its_shift = (find_static_paths(config, half) for half in np.split(channel, 2, axis=2))
    mover = at_its_shift.paths[0]
    earlier = [
        path
        for path in at_rest.paths
        if path.power >= at_rest.least_power and path.delay_samples < mover.delay_samples - SAME_SAMPLES
    ]
    least_power = at_rest.least_power if earlier else at_its_shift.least_power
    return earliest_path(config, StaticPaths([mover, *earlier], least_power))


def _unexplained(config: FrameConfig, tx: Array, rx: Array) -> float:
    """The energy in one frame that no gain on each subcarrier explains: noise, and what symbols leak into others."""
    sent = fft.fft(extract_payload(config, tx)).T
    # Early by a sample, so that a path just before delay 0 stays within its own symbols.
    heard = fft.fft(extract_payload(config, rx, min(config.cp_length, 1))).T
    return float(squared_magnitude(heard - sent @ (np.linalg.pinv(sent) @ heard)).sum())
