"""Between designed OFDM symbols and the sample streams that carry them.

A bare frame is the designed symbols, each with its prefix. A link frame is, in OFDM symbols:

    preamble (2) | sounding (one for each antenna) | pilot | designed symbols | pilot

The preamble is the pilot continued cyclically over two symbols' length. In version 2 the two pilots are shifted
cyclically, by the low and the high digit of the frame's number in base `num_carriers // 2`.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gr_slpisac.arrays import Array
from gr_slpisac.waveform.config import FrameConfig
from gr_slpisac.waveform.training import pilot_symbol, sounding_code, training_sequence


def with_prefixes(samples: Array, cp_length: int) -> Array:
    """Turn (..., symbols, carriers, antennas) samples into (antennas, ..., samples) streams."""
    by_antenna = np.moveaxis(samples, -1, 0)
    streams = np.empty((*by_antenna.shape[:-1], cp_length + by_antenna.shape[-1]), samples.dtype)
    _write_symbols(streams, by_antenna)
    return streams.reshape(*by_antenna.shape[:-2], -1)


def _write_symbols(with_prefix: Array, samples: Array) -> None:
    cp_length = with_prefix.shape[-1] - samples.shape[-1]
    with_prefix[..., cp_length:] = samples
    with_prefix[..., :cp_length] = samples[..., samples.shape[-1] - cp_length :]


@lru_cache(maxsize=16)
def header_and_trailer(config: FrameConfig) -> tuple[Array, Array]:
    """(antennas, samples) each, of frame 0."""
    pilot = pilot_symbol(config)
    preamble = pilot[np.arange(-2 * config.symbol_length, 0) % config.num_carriers].T
    sounding = sounding_code(config.num_antennas)[:, None, :] * training_sequence(config)[:, None]
    trailer = with_prefixes(pilot[None], config.cp_length)
    header = np.concatenate([preamble, with_prefixes(sounding, config.cp_length), trailer], axis=1)
    return header * config.dac_amplitude, trailer * config.dac_amplitude


def assemble_frames(config: FrameConfig, samples: Array, first_number: int = 0) -> Array:
    """Turn designed samples into antenna streams, with cyclic prefixes and a link's header and trailer.

    Args:
        config: The frame configuration.
        samples: (frames, symbols, carriers, antennas) time samples, at the nominal amplitude `config.dac_amplitude`.
        first_number: The first frame's number, for a link of version 2.

    Returns:
        Streams of (antennas, frames, frame_length).
    """
    edges = (config.num_carriers, config.cp_length, config.edge_samples)
    if config.layout == "bare":
        return with_soft_edges(with_prefixes(samples, config.cp_length), *edges)
    header, trailer = header_and_trailer(config)
    num_frames, num_symbols, _, num_antennas = samples.shape
    length = config.symbol_length
    header_symbols = header.shape[1] // length
    symbols = np.empty((num_antennas, num_frames, header_symbols + num_symbols + 1, length), samples.dtype)
    symbols[:, :, :header_symbols] = header.reshape(-1, 1, header_symbols, length)
    _write_symbols(symbols[:, :, header_symbols:-1], np.moveaxis(samples, -1, 0))
    symbols[:, :, -1] = trailer[:, None]
    if config.is_numbered:
        numbers = (first_number + np.arange(num_frames)) % config.frame_numbers
        high_digits, low_digits = divmod(numbers, config.num_carriers // 2)
        symbols[:, :, header_symbols - 1] = _shifted_pilots(config)[:, low_digits]
        symbols[:, :, -1] = _shifted_pilots(config)[:, high_digits]
    streams = symbols.reshape(num_antennas, num_frames, symbols.shape[2] * length)
    return with_soft_edges(streams, *edges)


@lru_cache(maxsize=16)
def _shifted_pilots(config: FrameConfig) -> Array:
    """A view of (antennas, shifts, samples): the pilot with its prefix, for each cyclic shift."""
    _, trailer = header_and_trailer(config)
    pilot = trailer[:, config.cp_length :]
    carriers = config.num_carriers
    continued = pilot[:, np.arange(-config.cp_length - carriers, carriers) % carriers]
    return sliding_window_view(continued, config.symbol_length, axis=1)[:, ::-1]


def with_soft_edges(streams: Array, num_carriers: int, cp_length: int, width: int) -> Array:
    """Let the first `width` samples of each prefix in (..., samples) streams fade in, in place.

    It is a raised-cosine crossfade from the cyclic continuation of the symbol before. A stream rises from silence.
    """
    if not width:
        return streams
    symbols = streams.reshape(*streams.shape[:-1], -1, num_carriers + cp_length)
    rise = np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2
    symbols[..., :width] *= rise
    symbols[..., 1:, :width] += (1 - rise) * symbols[..., :-1, cp_length : cp_length + width]
    return symbols.reshape(streams.shape)


def extract_payload(config: FrameConfig, frames: Array, early: int = 0) -> Array:
    """View streams as the designed OFDM symbols, without prefixes.

    Args:
        config: The frame configuration.
        frames: (..., frame_length) streams.
        early: Starts each symbol's window that many samples into its prefix.

    Returns:
        Time samples of (..., symbols, carriers).
    """
    end = config.payload_offset + config.num_symbols * config.symbol_length
    payload = frames[..., config.payload_offset : end]
    symbols = payload.reshape(*frames.shape[:-1], config.num_symbols, config.symbol_length)
    return symbols[..., config.cp_length - early : config.symbol_length - early]
