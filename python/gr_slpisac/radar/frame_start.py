"""Where the frames begin in a capture: the sample at which an echo from a range of 0 would bring the first of them."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.fourier import phasor
from gr_slpisac.radar.frame_lag import PROBE_SYMBOLS, find_lag, strongest_lag_near, window_of
from gr_slpisac.radar.integration import frame_sums
from gr_slpisac.radar.range_zero import RangeZero, earliest_path, echo_reach_samples, find_range_zero
from gr_slpisac.radar.static_paths import StaticPaths, find_static_paths
from gr_slpisac.waveform import FrameConfig

FIRST_SAMPLE = "first sample"
STATED = "stated"

# Delays that are closer than this are the same one.
_SAME_SAMPLES = 0.5
# Doppler shifts are searched on a grid this many times as fine as their resolution.
_DOPPLER_OVERSAMPLING = 16
# A path under this Doppler shift keeps most of its power in the static channel.
_STATIC_BINS = 0.4
# Subcarriers with less than this share of the mean power are guards, which a capture does not list.
_USED_SHARE = 0.05
# Directions that got less than this share of a subcarrier's power would bring more noise than channel.
_RIDGE = 0.01


@dataclass(frozen=True)
class FrameStart:
    """What was taken for a range of 0 in a capture.

    Attributes:
        start_sample: Where the first frame begins in `rx`, between samples. It is negative if the capture began later.
        source: "leakage", "strongest echo", "first sample" or "stated".
        description: The same for users. It completes "a range of 0 is ...".
        is_in_doubt: The frames were not found, and the capture is long enough to hold them elsewhere.
    """

    start_sample: float = 0.0
    source: str = FIRST_SAMPLE
    description: str = "the first sample"
    is_in_doubt: bool = False


class _Earliest(NamedTuple):
    """The earliest path, whose delay counts from the strongest one's lag, and whether the strongest one moves."""

    zero: RangeZero
    strongest_lag: int
    is_moving: bool


def find_frame_start(config: FrameConfig, sent: Array, heard: Array, is_repeated: bool = False) -> FrameStart:
    """The leakage marks the start, or else the strongest echo; unless the frames evidently begin at the first sample.

    Args:
        config: The frame configuration.
        sent: (antennas, samples): all the frames, one after another, with their prefixes.
        heard: (rx antennas, samples).
        is_repeated: `sent` went out over and over.
    """
    spare_samples = heard.shape[1] % config.frame_length if is_repeated else heard.shape[1] - sent.shape[1]
    # A receiver's DC offset may be far stronger than the echoes.
    heard = heard - heard.mean(axis=1, keepdims=True)
    lag = find_lag(config, sent, heard, is_repeated)
    earliest = None if lag is None else _earliest_near(config, sent, heard, lag, is_repeated)
    if earliest is None or not earliest.zero.stands_out:
        description = "the first sample, as no leakage or echo stands out to mark another"
        return FrameStart(description=description, is_in_doubt=spare_samples > config.symbol_length)

    zero = earliest.zero
    start_sample = earliest.strongest_lag + zero.delay_samples
    if zero.is_certain and abs(start_sample) < _SAME_SAMPLES:
        return FrameStart(description="the first sample, where the leakage lies")
    if not zero.is_certain and _is_echo_from_first_sample(config, earliest, spare_samples):
        description = "the first sample, as the frames evidently begin there"
        if not earliest.is_moving:
            description += f"; if the path at sample {start_sample:.1f} is leakage, give that as --start-sample"
        return FrameStart(description=description)
    return FrameStart(start_sample, zero.source, zero.description)


def _is_echo_from_first_sample(config: FrameConfig, earliest: _Earliest, spare_samples: int) -> bool:
    """Whether the paths lie where targets would, had the capture begun with the frames."""
    for delay in (earliest.strongest_lag + earliest.zero.delay_samples, earliest.strongest_lag):
        # Beyond the prefix it takes more: a path that cannot be leakage, or too few samples for a start that late.
        is_far_target = earliest.is_moving or round(delay) > spare_samples
        reach = config.num_carriers if is_far_target else echo_reach_samples(config) + _SAME_SAMPLES
        if -_SAME_SAMPLES < delay < reach:
            return True
    return False


def symbols_heard(config: FrameConfig, lag: int, heard_samples: int, sent_samples: int | None) -> range:
    """The OFDM symbols that a capture holds, counted from the first that was sent.

    Args:
        config: The frame configuration.
        lag: The index in the capture of the first sample that was sent.
        heard_samples: The capture's length.
        sent_samples: The length of all the frames; None if they were sent over and over.
    """
    # The first half of a prefix is never looked at.
    first = max(0, -((lag + config.cp_length // 2) // config.symbol_length))
    end = heard_samples - lag if sent_samples is None else min(heard_samples - lag, sent_samples)
    return range(first, end // config.symbol_length)


def _earliest_near(config: FrameConfig, sent: Array, heard: Array, lag: int, is_repeated: bool) -> _Earliest | None:
    """From the channel that the first symbols show. None if they show none."""
    symbols = symbols_heard(config, lag, heard.shape[1], None if is_repeated else sent.shape[1])[:PROBE_SYMBOLS]
    if not symbols:
        return None
    offset = symbols.start * config.symbol_length
    probe = sent.take(offset + np.arange(len(symbols) * config.symbol_length), axis=1, mode="wrap")
    strongest_at = strongest_lag_near(config, probe, heard, lag + offset)
    echo = window_of(heard, strongest_at, probe.shape[1])
    probe_config = dataclasses.replace(config, num_symbols=len(symbols))
    static = _channel(probe_config, probe, echo)
    if not static.any():
        return None
    doppler_bins = _doppler_bins(probe, echo, len(symbols))
    if abs(doppler_bins) < _STATIC_BINS:
        return _Earliest(find_range_zero(config, static), strongest_at - offset, is_moving=False)
    # Both are fitted at once, or the mover would be noise that hides weak leakage.
    turned = probe * phasor(doppler_bins / probe.shape[1], probe.shape[1])
    static, moving = np.split(_channel(probe_config, np.concatenate([probe, turned]), echo), 2, axis=2)
    zero = _earliest_beside_mover(config, static, moving)
    return _Earliest(zero, strongest_at - offset, is_moving=True)


def _channel(config: FrameConfig, tx: Array, rx: Array) -> Array:
    """(carriers, rx antennas, antennas): the least-squares fit to one frame, and zero where nothing was sent."""
    cross, gram = frame_sums(config, tx, rx)
    power = np.einsum("ntt->n", gram).real / len(tx)
    is_used = power > _USED_SHARE * power.mean()
    ridge = _RIDGE * power[is_used, None, None] * np.eye(len(tx))
    channel = np.zeros_like(cross)
    channel[is_used] = cross[is_used] @ np.linalg.inv(gram[is_used] + ridge)
    return channel


def _doppler_bins(tx: Array, rx: Array, num_symbols: int) -> float:
    """The turns that the path at delay 0 makes during these (antennas, samples)."""
    by_symbol = np.einsum("rsn,tsn->rts", *(each.reshape(len(each), num_symbols, -1) for each in (rx, tx.conj())))
    size = _DOPPLER_OVERSAMPLING * num_symbols
    power = squared_magnitude(fft.fft(by_symbol, size)).sum(axis=(0, 1))
    return float(fft.fftfreq(size)[power.argmax()] * num_symbols)


def _earliest_beside_mover(config: FrameConfig, static: Array, moving: Array) -> RangeZero:
    """The strongest path moves, and `moving` is the channel at its Doppler shift. Leakage may still come before it."""
    at_its_shift = find_static_paths(config, moving)
    mover = at_its_shift.paths[0]
    at_rest = find_static_paths(config, static)
    earlier = [
        path
        for path in at_rest.paths
        if path.power >= at_rest.least_power and path.delay_samples < mover.delay_samples - _SAME_SAMPLES
    ]
    least_power = at_rest.least_power if earlier else at_its_shift.least_power
    return earliest_path(config, StaticPaths([mover, *earlier], least_power))
