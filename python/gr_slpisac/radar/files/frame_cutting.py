"""Cutting a capture's samples into the echoes of its frames."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.radar.frame_start import FrameStart, symbols_heard
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import delay_symbols

# A start is hardly known better than this, and the error is 55 dB under the leakage.
_LEAST_FRACTION_SAMPLES = 0.001


class CutFrames(NamedTuple):
    """The frames that a capture holds.

    Attributes:
        config: Their configuration, which has fewer symbols if the capture holds only a part of one frame.
        tx: (antennas, frames, frame_length) samples sent.
        rx: (rx antennas, frames, frame_length) samples heard.
    """

    config: FrameConfig
    tx: Array
    rx: Array


def cut_frames(config: FrameConfig, tx: Array, rx: Array, start: FrameStart, is_repeated: bool) -> CutFrames:
    """The whole frames, with a range of 0 at each one's first sample. Without any, the whole symbols are one frame.

    Args:
        config: The frame configuration.
        tx: (frames, symbols, samples, antennas) without prefixes.
        rx: (samples, rx antennas).
        start: Where the first frame begins in `rx`.
        is_repeated: The frames were sent over and over.
    """
    sent = tx.reshape(-1, *tx.shape[2:])
    lag = round(start.start_sample)
    heard = symbols_heard(config, lag, len(rx), None if is_repeated else len(sent) * config.symbol_length)
    if heard.stop <= heard.start:
        raise InputError(f"from a start at sample {lag}, the {len(rx)} samples of rx hold none of tx")
    per_frame = config.num_symbols
    symbols = range(heard.start + -heard.start % per_frame, heard.stop - heard.stop % per_frame)
    if not symbols:
        symbols = heard[:per_frame]
        config = dataclasses.replace(config, num_symbols=len(symbols))
    first = lag + symbols.start * config.symbol_length
    length = len(symbols) * config.symbol_length
    limits.check_size("the repeated frames", length * config.num_antennas)

    if len(symbols) < len(sent) and not is_repeated:
        warnings.warn(
            f"the frames begin at sample {lag}, so rx lacks some of them; {len(symbols)} of the {len(sent)} symbols "
            "of tx are used",
            stacklevel=3,
        )
    elif 2 * length <= len(rx) - first and not is_repeated:
        part = f"{length} of the {len(rx)} samples of rx"
        used = f"{part}, from sample {first} on," if first else f"the first {part}"
        warnings.warn(
            f"only {used} are used, as tx lasts no longer; if it was sent over and over, add --repeat-tx", stacklevel=3
        )
    frames = sent[np.arange(symbols.start, symbols.stop) % len(sent)]
    streams = assemble_frames(config, frames.reshape(-1, config.num_symbols, *sent.shape[1:]))
    echoes = _samples_from(config, rx.T, first + (start.start_sample - lag), length, start.is_band_limited)
    return CutFrames(config, streams, echoes.reshape(len(echoes), -1, config.frame_length))


def _samples_from(config: FrameConfig, streams: Array, first: float, length: int, is_band_limited: bool) -> Array:
    """(channels, length) of (channels, samples), from an OFDM symbol that may begin between two samples."""
    if abs(first - round(first)) < _LEAST_FRACTION_SAMPLES:
        return window_of(streams, round(first), length)
    if is_band_limited:
        return window_of(streams, first, length)
    whole = math.floor(first)
    return delay_symbols(window_of(streams, whole, length), whole - first, config.num_carriers, config.cp_length)
