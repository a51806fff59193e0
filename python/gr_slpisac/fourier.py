"""FFTs for the loops that run on every burst: the kernel's for single precision, and else SciPy's."""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.kernel import kernel

# Peaks are taken on a grid this many times as fine as the samples. Between its instants they are under 0.17 dB higher.
PEAK_INTERPOLATION = 8
_FINE_STEPS = 64
_MOST_LANES = 16
# The kernel takes a row in each lane. Long rows then outgrow the cache, and a large prime factor makes it slow.
_LARGEST_SIZE, _LARGEST_FACTOR = 1 << 14, 13


def phasor(cycles_per_sample: float, count: int, first: float = 0.0) -> Array:
    """(count,): exp(2j pi cycles n) from n = `first` on. As coarse times fine steps, since an exponential is slow."""
    steps = np.exp(2j * np.pi * cycles_per_sample * _phasor_places(count, first))
    return np.multiply.outer(steps[_FINE_STEPS:], steps[:_FINE_STEPS]).ravel()[:count]


@lru_cache(maxsize=64)
def _phasor_places(count: int, first: float) -> Array:
    return np.concatenate([np.arange(_FINE_STEPS), first + np.arange(0, count, _FINE_STEPS)])


def fast_size(least: int) -> int:
    """A length of at least this that is quick to transform."""
    return _MOST_LANES * fft.next_fast_len(-(-least // _MOST_LANES), real=True)


def dft(values: Array, size: int = 0, inverse: bool = False, scale: float = 1.0) -> Array:
    """The DFT along the last axis, with no factor but `scale`.

    Args:
        values: (..., samples). Single precision stays single.
        size: A longer transform, for which zeros are appended.
        inverse: Whether the exponent is positive.
        scale: Multiplies the result.
    """
    size = size or values.shape[-1]
    if (native := kernel()) and _suits_kernel(values, size):
        return native.transform(values, size, inverse, scale)
    result = fft.ifft(values, size, norm="forward") if inverse else fft.fft(values, size)
    return result if scale == 1 else np.multiply(result, scale, out=result)


def filtered(values: Array, responses: Array) -> Array:
    """(..., rows, size): the inverse DFT, with no factor, of the values' DFT times the responses.

    Args:
        values: (..., rows, samples), to which zeros are appended.
        responses: (rows, size) complex64. It is quickest at a `fast_size`.
    """
    size = responses.shape[1]
    if (native := kernel()) and size % _MOST_LANES == 0 and _suits_kernel(values, size // _MOST_LANES):
        return native.filter(values, responses)
    return fft.ifft(fft.fft(values, size) * responses, norm="forward", overwrite_x=True)


def map_power(values: Array, weights: Array) -> Array:
    """|inverse 2-D DFT|^2, with no factor, of (..., rows, columns) values times (rows, columns) complex64 weights."""
    if (native := kernel()) and _suits_kernel(values, values.shape[-1]) and _is_smooth(values.shape[-2]):
        return native.map_power(values, weights)
    return squared_magnitude(fft.ifft2(values * weights, norm="forward", overwrite_x=True))


def interpolated_power(symbol: Array) -> Array:
    """(instants, antennas): the power of one OFDM symbol's (carriers, antennas) samples, and that between them."""
    centred = fft.fftshift(fft.fft(symbol, axis=0), axes=0)
    return squared_magnitude(fft.ifft(centred, PEAK_INTERPOLATION * len(symbol), axis=0)) * PEAK_INTERPOLATION**2


def interpolated_peaks(frames: Array) -> Array:
    """(frames,): the highest power on any antenna, between the samples too.

    Args:
        frames: (frames, symbols, carriers, antennas) time samples, without prefixes.
    """
    native = kernel()
    if native and frames.dtype == np.complex64 and frames.size and _is_smooth(frames.shape[2]):
        return native.peaks(np.ascontiguousarray(frames))
    return np.array([max(interpolated_power(symbol).max() for symbol in frame) for frame in frames], float)


def _suits_kernel(values: Array, size: int) -> bool:
    is_single = values.dtype.char == "F" and values.strides[-1] == values.itemsize
    return is_single and values.size > 0 and values.ndim > 1 and _is_smooth(size)


@lru_cache(maxsize=256)
def _is_smooth(size: int) -> bool:
    rest = size
    for factor in range(2, _LARGEST_FACTOR + 1):
        while rest % factor == 0:
            rest //= factor
    return rest == 1 and size <= _LARGEST_SIZE
