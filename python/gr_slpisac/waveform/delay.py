"""Delays that are not whole samples, and other short filters."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from gr_slpisac.arrays import Array

# Samples kept before and after a delayed burst, for the tails of the interpolation.
DELAY_MARGIN = 32


def delay_ramp(size: int, delay_samples: ArrayLike) -> Array:
    """(..., size): what a delay does to each bin of an FFT."""
    return np.exp(-2j * np.pi * np.multiply.outer(delay_samples, fft.fftfreq(size)))


@lru_cache(maxsize=16)
def margin_ramp(size: int) -> Array:
    """(size,), read-only: a delay of `DELAY_MARGIN`."""
    ramp = delay_ramp(size, DELAY_MARGIN)
    ramp.flags.writeable = False
    return ramp


def delay_burst(samples: Array, delay_samples: ArrayLike, gain: ArrayLike = 1.0) -> Array:
    """Band-limited delay of (..., length) bursts by a few samples, each with its own delay and gain.

    The result is `DELAY_MARGIN` longer at each end.
    """
    return filter_burst(
        samples, lambda size: delay_ramp(size, np.asarray(delay_samples) + DELAY_MARGIN) * np.asarray(gain)[..., None]
    )


def filter_burst(samples: Array, response: Callable[[int], Array]) -> Array:
    """Filter (..., length) bursts by `response(size)`, in FFT order, which includes a delay of `DELAY_MARGIN`."""
    length = samples.shape[-1] + 2 * DELAY_MARGIN
    size = fft.next_fast_len(length)
    spectrum = fft.fft(samples, size)
    return fft.ifft(spectrum * response(size).astype(spectrum.dtype, copy=False), overwrite_x=True)[..., :length]


def delay_symbols(frames: Array, delay_samples: ArrayLike, num_carriers: int, cp_length: int) -> Array:
    """Delay (..., length) runs of OFDM symbols by -1 to 0 samples, as the paper's continuous waveform.

    There each symbol is an exact sum of subcarriers, so a fraction of a sample mixes no two symbols.
    """
    symbols = frames.reshape(*frames.shape[:-1], -1, num_carriers + cp_length)
    spectrum = fft.fft(symbols[..., cp_length:])
    ramp = delay_ramp(num_carriers, delay_samples)[..., None, :].astype(spectrum.dtype)
    delayed = fft.ifft(spectrum * ramp, overwrite_x=True)
    return np.concatenate([delayed[..., num_carriers - cp_length :], delayed], axis=-1).reshape(frames.shape)


def filter_symbols(frames: Array, response: Array, cp_length: int) -> Array:
    """(outputs, frames, length): (inputs, frames, length) OFDM symbols through (outputs, inputs, carriers)."""
    carriers = response.shape[-1]
    spectrum = fft.fft(frames.reshape(len(frames), -1, carriers + cp_length)[..., cp_length:])
    symbols = fft.ifft(np.einsum("rtn,tmn->rmn", response, spectrum), overwrite_x=True)
    return np.concatenate([symbols[..., carriers - cp_length :], symbols], axis=-1).reshape(-1, *frames.shape[1:])
