"""Estimates with 95% confidence intervals, as (value, low, high)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gr_slpisac.arrays import Array

Interval = tuple[float, float, float]

_Z = 1.96
_RESAMPLES = 400


def proportion(count: float, total: float) -> Interval:
    """Wilson's interval."""
    if not total:
        return (math.nan,) * 3
    share, weight = count / total, _Z**2 / total
    middle = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return share, max(0.0, min(share, middle - half)), min(1.0, max(share, middle + half))


def bootstrap(values: ArrayLike, statistic: Callable[..., Array] = np.mean) -> Interval:
    """Resamples whole trials, so it holds however correlated the things within a trial are."""
    values = np.asarray(values, float)
    if not len(values):
        return (math.nan,) * 3
    rng = np.random.default_rng(0)
    resampled = [statistic(values[rng.integers(len(values), size=len(values))]) for _ in range(_RESAMPLES)]
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(statistic(values)), float(low), float(high)


def columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def crossing(x: ArrayLike, y: ArrayLike, level: float) -> float:
    """The x beyond which a falling curve stays under `level`, interpolated in log y; NaN if it never does."""
    places, logs = np.asarray(x, float), np.log(np.maximum(y, 1e-12))
    above = np.flatnonzero(logs > math.log(level))
    if not len(above) or above[-1] == len(places) - 1:
        return math.nan
    pair = [above[-1] + 1, above[-1]]
    return float(np.interp(math.log(level), logs[pair], places[pair]))
