"""Where the frames begin in a capture: the sample at which an echo from a range of 0 would bring the first of them."""

from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.first_arrival import SAME_SAMPLES, find_first_arrival
from gr_slpisac.radar.frame_lag import PROBE_SYMBOLS, find_lag
from gr_slpisac.radar.range_zero import echo_reach_samples
from gr_slpisac.waveform import FrameConfig

FIRST_SAMPLE = "first sample"
STATED = "stated"


@dataclass(frozen=True)
class FrameStart:
    """What was taken for a range of 0 in a capture.

    Attributes:
        start_sample: Where the first frame begins in `rx`, between samples. It is negative if the capture began later.
        source: "leakage", "strongest echo", "first sample" or "stated".
        description: The same for users. It completes "a range of 0 is ...".
        is_in_doubt: The frames were not found, and the capture is long enough to hold them elsewhere.
        is_band_limited: False if a simulation has delayed each OFDM symbol by itself, so that samples cannot be
            interpolated across symbols.
    """

    start_sample: float = 0.0
    source: str = FIRST_SAMPLE
    description: str = "the first sample"
    is_in_doubt: bool = False
    is_band_limited: bool = True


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
    not_found = FrameStart(
        description="the first sample, as no leakage or echo stands out to mark another",
        is_in_doubt=spare_samples > config.symbol_length,
    )
    lag = find_lag(config, sent, heard, is_repeated)
    if lag is None:
        return not_found
    symbols = symbols_heard(config, lag, heard.shape[1], None if is_repeated else sent.shape[1])[:PROBE_SYMBOLS]
    offset = symbols.start * config.symbol_length
    probe = sent.take(offset + np.arange(len(symbols) * config.symbol_length), axis=1, mode="wrap")
    arrival = find_first_arrival(config, probe, heard, lag + offset) if symbols else None
    if arrival is None:
        return not_found

    zero = arrival.zero
    start_sample = zero.delay_samples - offset
    if zero.is_certain and abs(start_sample) < SAME_SAMPLES:
        return FrameStart(description="the first sample, where the leakage lies")
    delays = (start_sample, arrival.strongest_lag - offset)
    if not zero.is_certain and any(_may_be_target(config, each, arrival.is_moving, spare_samples) for each in delays):
        description = "the first sample, as the frames evidently begin there"
        if not arrival.is_moving and start_sample > SAME_SAMPLES:
            description += f"; if the path at sample {start_sample:.1f} is leakage, give that as --start-sample"
        return FrameStart(description=description)
    return FrameStart(start_sample, zero.source, zero.description, is_band_limited=arrival.is_band_limited)


def _may_be_target(config: FrameConfig, delay_samples: float, is_moving: bool, spare_samples: int) -> bool:
    """Whether a path lies where a target would, had the capture begun with the frames."""
    # Beyond the prefix it takes more: a path that cannot be leakage, or too few samples for a start that late.
    is_far_target = is_moving or round(delay_samples) > spare_samples
    reach_samples = config.num_carriers if is_far_target else echo_reach_samples(config) + SAME_SAMPLES
    return -SAME_SAMPLES < delay_samples < reach_samples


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
