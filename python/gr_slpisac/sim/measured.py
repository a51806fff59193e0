"""A measured channel, replayed."""

import bisect
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.axes import names_time
from gr_slpisac.files.channel_logs import AXES
from gr_slpisac.files.near_names import PERIOD, TIME, TONES
from gr_slpisac.files.snapshot_times import ordered_times
from gr_slpisac.files.variables import named_variables
from gr_slpisac.waveform import FrameConfig

# Keeps the fit from matching noise with large gains on the subcarriers that were not measured.
_RIDGE = 1e-4
# Taps are dropped from the ends only while the misfit stays this near to the best, or is negligible.
_AS_GOOD = 1.1
_NEGLIGIBLE = 1e-6
_POOR_FIT_DB = -15.0
# Such a variable may be the snapshots' timing in an unknown unit, or something else, so it is neither read nor refused.
_TIMING_NAME = re.compile("time|period", re.IGNORECASE)


class MeasuredChannel:
    """A file's `channel`, ([snapshots,] tones, users, antennas), as taps with a mean power of 1.

    NaN marks what was not measured, as does a tone that is zero throughout. Each snapshot holds until the next in
    `time_us`, or for `period_us`, or else for a frame. The replay starts again at the end.

    Args:
        config: The frame configuration.
        path: FILE, or FILE:NAME for a channel of another name.
        axes: The stored order of its axes, if it is another.
        centred: A tone for each subcarrier runs from the lowest up, and not in FFT order.
        tones: The subcarrier of each tone, counted from DC, in place of the file's `tones`. Without either there is
            one tone for each subcarrier, or one for each active subcarrier from the lowest up.

    Attributes:
        misfit_db: The share of the power that taps within the prefix miss.
    """

    def __init__(
        self,
        config: FrameConfig,
        path: str,
        axes: tuple[str, ...] = (),
        centred: bool = False,
        tones: Sequence[int] = (),
    ) -> None:
        variables = named_variables(path, "channel")
        _refuse_misspelt(variables, are_tones_given=len(tones) > 0)
        listed = _listed_tones(config, variables, tones)
        channel = _stored_channel(config, variables, axes, len(listed))
        order, self._ends_s = _timing(variables, len(channel))
        channel = channel[order]
        index = config.carrier_indices
        if not len(listed) and channel.shape[1] == config.num_carriers:
            listed = fft.fftshift(index) if centred else index
            # A sounder has nothing to say about unused subcarriers.
            channel[:, ~config.active[listed]] = np.nan
        elif not len(listed):
            listed = np.sort(index[config.active])
        channel = _with_lost_snapshots_held(path, channel)
        _check_measured(path, channel)
        channel = _with_zero_tones_unmeasured(channel)
        scale = np.sqrt(np.nanmean(squared_magnitude(channel)))
        self._taps, self.misfit_db = _causal_taps(config, listed, channel / scale)
        if self.misfit_db > _POOR_FIT_DB:
            warnings.warn(
                f"{path}: taps within the prefix miss {10 ** (self.misfit_db / 10):.0%} of the channel's power; it is "
                "noisy, it outlasts the prefix, or its tones are in another order",
                stacklevel=1,
            )

    def taps(self, frame: int, time_s: float) -> Array:
        if self._ends_s is None:
            return self._taps[frame % len(self._taps)]
        return self._taps[np.searchsorted(self._ends_s, time_s % self._ends_s[-1], side="right")]


def _refuse_misspelt(variables: Variables, are_tones_given: bool) -> None:
    """Only where a variable is missed: beside `time_us`, a `period_s` does no harm."""
    wanted = ["channel"]
    if not are_tones_given:
        wanted.append("tones")
    if "time_us" not in variables and "period_us" not in variables:
        wanted += ["time_us", "period_us"]
    variables.refuse_misspelt(wanted)
    near_tones = [name for name in variables.names if TONES.resembles(name) and variables.raw(name).size > 1]
    if near_tones and not are_tones_given and "tones" not in variables:
        warnings.warn(
            f"{variables.path}: {near_tones[0]!r} is not read; if it lists the subcarriers, store it as tones",
            stacklevel=1,
        )


def _stored_channel(config: FrameConfig, variables: Variables, axes: tuple[str, ...], num_listed: int) -> Array:
    """(snapshots, tones, users, antennas)."""
    raw = variables.raw("channel", f"; choose one as {variables.path}:NAME")
    counts = (num_listed,) if num_listed else (config.num_carriers, config.num_active)
    # MATLAB drops trailing axes of 1, so the number of axes alone does not tell.
    is_single = raw.ndim < 4 and (*raw.shape, 1, 1, 1)[:3] in [(count, *config.channel_shape[1:]) for count in counts]
    has_snapshots = names_time(axes) if axes else not is_single
    channel = variables.array("channel", AXES if has_snapshots else AXES[1:], axes)
    channel = channel if has_snapshots else channel[None]
    if channel.shape[1] not in counts or channel.shape[2:] != config.channel_shape[1:]:
        remedy = "" if channel.shape[1] in counts else "; for other subcarriers, list them in file_tones"
        raise InputError(
            f"{variables.path} has a channel of shape {raw.shape}; expected ([snapshots,] "
            f"{' or '.join(map(str, sorted(set(counts))))}, {config.num_users}, {config.num_antennas}){remedy}"
        )
    return channel


def _with_lost_snapshots_held(path: str, channel: Array) -> Array:
    """A snapshot that is all NaN is a lost packet, so the one before it lasts longer."""
    is_lost = np.isnan(channel).all(axis=(1, 2, 3))
    if is_lost.all():
        raise InputError(f"{path} has no measured tone on the subcarriers in use: its channel is empty or all NaN")
    if not is_lost.any():
        return channel
    warnings.warn(
        f"{path}: {is_lost.sum()} of {len(channel)} snapshots are all NaN; a neighbour stands in", stacklevel=1
    )
    first_kept = is_lost.argmin()
    return channel[np.maximum.accumulate(np.where(is_lost, first_kept, np.arange(len(channel))))]


def _with_zero_tones_unmeasured(channel: Array) -> Array:
    """Many sounders write zeros on their pilot tones. No real null is that deep in every snapshot and pair."""
    is_zero = (channel == 0).all(axis=(0, 2, 3))
    return np.where(is_zero[:, None, None], np.nan, channel)


def _check_measured(path: str, channel: Array) -> None:
    is_missing = np.isnan(channel)
    if not finite_numbers("channel", np.where(is_missing, 0, channel)).any():
        raise InputError(f"{path} has a channel that is all zero")
    unmeasured = np.argwhere(is_missing.all(axis=1))
    if len(unmeasured):
        snapshot, user, antenna = unmeasured[0]
        raise InputError(f"{path}: in snapshot {snapshot}, every tone from antenna {antenna} to user {user} is NaN")


def _timing(variables: Variables, count: int) -> tuple[Array, Array | None]:
    """The snapshots in the order of time, and when each ends after the first one's start; None for a frame each."""
    as_stored = np.arange(count)
    if count == 1:
        return as_stored, None
    if "time_us" in variables:
        order, times_s = ordered_times(variables.path, variables.vector("time_us"), count)
        return order, np.append(times_s[1:], times_s[-1] + np.diff(times_s).mean())
    if "period_us" in variables:
        period_us = checks.real(f"{variables.path}: period_us", variables.scalar("period_us"), positive=True)
        return as_stored, 1e-6 * period_us * np.arange(1, count + 1)
    unread = [name for name in variables.names if _suggests_timing(name)]
    if unread:
        warnings.warn(
            f"{variables.path}: {unread[0]!r} is not read, so each snapshot lasts for one frame; "
            "if it holds their timing, store that in microseconds as time_us or period_us",
            stacklevel=1,
        )
    return as_stored, None


def _suggests_timing(name: str) -> bool:
    return bool(_TIMING_NAME.search(name)) or TIME.resembles(name) or PERIOD.resembles(name)


def _listed_tones(config: FrameConfig, variables: Variables, tones: Sequence[int]) -> Array:
    given = np.array(tones) if len(tones) or "tones" not in variables else np.atleast_1d(variables.numbers("tones"))
    half = config.num_carriers / 2
    if given.ndim != 1 or not np.isin(given, config.carrier_indices).all() or len(np.unique(given)) < len(given):
        raise InputError(
            f"the tones of {variables.path} must be different subcarriers, counted from DC: whole numbers "
            f"from {-int(half)} to under {half:g}"
        )
    return given.astype(int)


class _Sounded(NamedTuple):
    """The columns of a (tones, columns) channel that were measured on the same tones.

    Attributes:
        columns: Their indices.
        tones: The subcarriers, counted from DC.
        values: (tones, columns).
        brief: Few columns with the same correlation between tones, which fit just as all of them would.
    """

    columns: Array
    tones: Array
    values: Array
    brief: Array


def _by_measured_tones(tones: Array, flat: Array) -> list[_Sounded]:
    """Mostly there is one group. Antennas that sound interleaved tones make one each."""
    is_measured = ~np.isnan(flat)
    columns_by_mask = defaultdict(list)
    for column, mask in enumerate(np.packbits(is_measured, axis=0).T):
        columns_by_mask[mask.tobytes()].append(column)
    groups = []
    for columns in columns_by_mask.values():
        rows = is_measured[:, columns[0]]
        values = flat[:, columns][rows]
        brief = np.asarray(np.linalg.qr(values.conj().T, "r")).conj().T
        groups.append(_Sounded(np.array(columns), tones[rows], values, brief))
    return groups


def _fit_taps(num_carriers: int, tones: Array, values: Array, first: int, length: int) -> tuple[Array, float]:
    """(length, columns) taps from a delay of `first` on, and the energy of (tones, columns) values that they miss."""
    basis = np.exp(-2j * np.pi * np.outer(tones, first + np.arange(length)) / num_carriers)
    adjoint = basis.conj().T
    taps = np.linalg.solve(adjoint @ basis + _RIDGE * len(tones) * np.eye(length), adjoint @ values)
    return taps, float(squared_magnitude(values - basis @ taps).sum())


def _causal_taps(config: FrameConfig, tones: Array, channel: Array) -> tuple[Array, float]:
    """The fewest taps within the prefix that fit the tones, after one common shift in time; and their misfit."""
    count = config.num_carriers
    longest = min(config.cp_length + 1, count)
    flat = np.moveaxis(channel, 1, 0).reshape(len(tones), -1)
    groups = _by_measured_tones(tones, flat)
    energy = float(np.nansum(squared_magnitude(flat)))

    def misfit(first: int, length: int) -> float:
        return sum(_fit_taps(count, group.tones, group.brief, first, length)[1] for group in groups) / energy

    profile = np.zeros(count)
    for group in groups:
        padded = np.zeros((count, group.brief.shape[1]), complex)
        padded[group.tones] = group.brief
        profile += squared_magnitude(fft.ifft(padded, axis=0)).sum(axis=1)
    peak = int(profile.argmax())
    first = min(range(peak - longest + 1, peak + 1), key=lambda first: misfit(first, longest))
    allowed = max(_AS_GOOD * misfit(first, longest), _NEGLIGIBLE)
    length = longest - bisect.bisect(range(1, longest), False, key=lambda cut: misfit(first, longest - cut) > allowed)
    cut = bisect.bisect(range(1, length), False, key=lambda cut: misfit(first + cut, length - cut) > allowed)
    first += cut
    length -= cut

    taps = np.empty((length, flat.shape[1]), complex)
    for group in groups:
        taps[:, group.columns] = _fit_taps(count, group.tones, group.values, first, length)[0]
    by_snapshot = np.moveaxis(taps.reshape(length, len(channel), *channel.shape[2:]), 0, 1)
    return by_snapshot, float(to_db(misfit(first, length)))
