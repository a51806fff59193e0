"""A user's own radio: one function, `exchange(bursts, period_s)`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.own_method import describe_error, function_of, name_of
from gr_slpisac.errors import InputError, SlpIsacError
from gr_slpisac.files import atomic_path
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.trains import Heard, Sent

Exchange = Callable[[Array, float], Any]


class OwnRadio(TrainRadio):
    """`exchange` is the function, or "module:function" or "file.py:function". `folder` takes what cannot be used."""

    def __init__(self, plan: Plan, exchange: Exchange | str, folder: Path) -> None:
        self._plan = plan
        self._folder = folder
        self._exchange = function_of(exchange, "radio") if isinstance(exchange, str) else exchange
        self.name = exchange if isinstance(exchange, str) else name_of(exchange)

    def exchange(self, sent: Sent) -> Heard:
        period_s = sent.period_samples / self._plan.scenario.frame.sample_rate_hz
        try:
            # A copy, which the function may scale in place.
            returned = self._exchange(sent.bursts.copy(), period_s)
        except (MemoryError, SlpIsacError):
            raise
        except Exception as error:
            raise InputError(f"the radio {self.name} failed: {describe_error(error)}") from error
        samples = _as_array(returned)
        try:
            return heard_in(self._plan, sent, samples)
        except InputError as error:
            raise InputError(f"the radio {self.name} returned {error}{self._keep(sent, samples)}") from error

    def _keep(self, sent: Sent, samples: Array) -> str:
        """The end of a message, which says where the samples now are."""
        if samples.dtype.kind not in "iufc":
            return ""
        path = self._folder / f"{sent.name}_refused.npy"
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.save(file, samples)
        return f"; they are kept in {path}"


def _as_array(returned: Any) -> Array:
    """A list of captures may hold a short one, or None for one that was lost. Those become NaN."""
    if not isinstance(returned, list | tuple):
        return np.asarray(returned)
    shapes = [np.shape(capture) for capture in returned]
    usual = max(shapes, key=shapes.count, default=())
    lost = np.full(usual, np.nan, np.complex64)
    return np.array([capture if shape == usual else lost for capture, shape in zip(returned, shapes, strict=True)])


def heard_in(plan: Plan, sent: Sent, samples: Array) -> Heard:
    """Check (bursts, channels, samples). A capture with a NaN is left out. A refusal completes "it returned ..."."""
    config = plan.scenario.frame
    count, _, length = sent.bursts.shape
    if samples.dtype.kind != "c":
        what = f"{samples.dtype.name} values" if samples.ndim else repr(samples.item())[:40]
        raise InputError(f"{what}, and complex samples are needed")
    if samples.ndim != 3 or samples.shape[:2] != (count, plan.channels) or samples.shape[2] < length:
        raise InputError(
            f"samples of shape {samples.shape}, not ({count} bursts, {plan.channels} channels, over {length} samples) "
            f"with the radar's {config.num_rx_antennas} first and then one for each user"
        )
    with np.errstate(over="ignore"):
        samples = samples.astype(np.complex64, "C", copy=False)
    is_whole = np.array([np.isfinite(capture).all() for capture in samples])
    if not is_whole.all():
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
    return Heard(samples, is_whole, {"short": int(count - is_whole.sum())})
