"""FFTs for the loops that run on every burst: by FFTW where pyfftw is installed, and else by SciPy."""

import threading
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array

_MOST_PLANS, _LARGEST_PLAN_VALUES = 48, 1 << 18
_FINE_STEPS = 64
_own = threading.local()


@cache
def fftw() -> Any:
    """The pyfftw module, or None."""
    try:
        import pyfftw
    except ImportError:
        return None
    return pyfftw


def phasor(cycles_per_sample: float, count: int, first: float = 0.0) -> Array:
    """(count,): exp(2j pi cycles n) from n = `first` on. As coarse times fine steps, since an exponential is slow."""
    steps = np.exp(2j * np.pi * cycles_per_sample * _phasor_places(count, first))
    return np.multiply.outer(steps[_FINE_STEPS:], steps[:_FINE_STEPS]).ravel()[:count]


@lru_cache(maxsize=64)
def _phasor_places(count: int, first: float) -> Array:
    return np.concatenate([np.arange(_FINE_STEPS), first + np.arange(0, count, _FINE_STEPS)])


def fast_size(least: int) -> int:
    """A length of at least this that both libraries transform quickly."""
    return 16 * fft.next_fast_len(-(-least // 16), real=True)


def scratch_fft(values: Array, size: int = 0, inverse: bool = False) -> Array:
    """The unscaled DFT along the last axis. This thread's next call of the same shape may overwrite the result.

    Args:
        values: (..., samples). Single precision stays single.
        size: A longer transform, for which zeros are appended.
        inverse: Whether the exponent is positive.
    """
    length = values.shape[-1]
    shape = (*values.shape[:-1], size or length)
    plans: dict[Any, tuple[Any, Array, Array]] = _own.__dict__
    if (plan := plans.get(key := (shape, values.dtype.char, inverse))) is None:
        if not (fftw() and 0 < values.size // length * shape[-1] <= _LARGEST_PLAN_VALUES):
            return fft.ifft(values, shape[-1], norm="forward") if inverse else fft.fft(values, shape[-1])
        if len(plans) >= _MOST_PLANS:
            del plans[next(iter(plans))]
        plan = plans[key] = _plan(shape, np.result_type(values.dtype, np.complex64), inverse)
    execute, given, result = plan
    if length < shape[-1]:
        given[..., :length], given[..., length:] = values, 0
    else:
        given[...] = values
    execute()
    return result


def _plan(shape: tuple[int, ...], dtype: Any, inverse: bool) -> tuple[Any, Array, Array]:
    given, result = (fftw().empty_aligned(shape, dtype) for _ in range(2))
    # A measured plan would differ from run to run, and so would the rounding.
    plan = fftw().FFTW(given, result, direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD", flags=["FFTW_ESTIMATE"])
    return plan.execute, given, result
