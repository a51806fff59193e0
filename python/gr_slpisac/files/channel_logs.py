"""A log of channel estimates, from this package's users or from a Wi-Fi card, as sensing needs it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files import tone_order
from gr_slpisac.files.axes import own_names
from gr_slpisac.files.log_names import LogVariables
from gr_slpisac.files.near_names import CHANNEL, NUM_CARRIERS, PERIOD, SAMPLE_RATE, SPACING, TIME, TONES
from gr_slpisac.files.snapshot_times import ordered_times
from gr_slpisac.files.variables import Variables, named_variables

AXES = ("snapshots", "tones", "users", "antennas")
# The usual tones of Wi-Fi cards at 20 MHz: Atheros, and Intel 5300.
_CARD_TONES = {56: [*range(-28, 0), *range(1, 29)], 30: [*range(-28, 0, 2), -1, *range(1, 28, 2), 28]}
_CARD_CARRIERS = 64
# Wi-Fi up to 802.11ac, at 20 to 160 MHz.
_WIFI_FFT_SIZES = (64, 128, 256, 512)
_WIFI_SPACING_HZ = 312_500.0


@dataclass(frozen=True, eq=False)
class LoggedChannel:
    """What a log holds, without what was not measured.

    Attributes:
        channel: (snapshots, tones, paths), where a path is a pair of antennas.
        times_s: (snapshots,), in order, from the log's first.
        tones: (tones,), the subcarriers, counted from DC.
        spacing_hz: The subcarrier spacing.
        notes: What was assumed, and what was read under another name.
    """

    channel: Array
    times_s: Array
    tones: Array
    spacing_hz: float
    notes: list[str]


def read_channel_log(
    source: str,
    axes: Sequence[str] | None = None,
    centred: bool = False,
    overrides: Mapping[str, Array | float] | None = None,
) -> LoggedChannel:
    """Read a measured channel, with its times and its tones.

    Args:
        source: FILE, or FILE:NAME for a channel of another name.
        axes: The stored order of its axes, if it is not that of `AXES`.
        centred: Tones that are not listed run from the lowest up, whatever they look like.
        overrides: Variables that add to the file's or replace them.
    """
    variables = named_variables(source, "channel", overrides=overrides)
    log = LogVariables(variables)
    channel = _stored_channel(variables, log, axes)
    listed = log.find(TONES)
    num_carriers = _num_carriers(log, channel.shape[1], listed)
    tones, channel = _tones(log, listed, channel, num_carriers, centred)
    spacing_hz = _spacing_hz(log, num_carriers, is_wifi=listed is None and num_carriers in _WIFI_FFT_SIZES)
    order, times_s = ordered_times(log.path, _times_us(log, len(channel)), len(channel))

    is_measured = channel.any(axis=(0, 2))
    channel, is_whole = _whole_snapshots(log, channel[order][:, is_measured])
    return LoggedChannel(channel, times_s[is_whole], tones[is_measured], spacing_hz, log.notes)


def _stored_channel(variables: Variables, log: LogVariables, axes: Sequence[str] | None) -> Array:
    """(snapshots, tones, paths), with 0 for what was not measured. The tones of a lost packet are all 0."""
    meant = [name for name in variables.names if CHANNEL.is_meant_by(name) and variables.raw(name).ndim > 1]
    if "channel" not in variables and len(meant) == 1:
        variables.renamed(meant[0], "channel")
        log.notes.append(f"{meant[0]!r} is read as channel")
    raw = variables.raw("channel", f"; choose one as {log.path}:NAME")
    stored = own_names("channel", axes or AXES, AXES)
    if len(stored) >= raw.ndim:
        # Axes that the array does not have need no name.
        stored += [axis for axis in AXES[2:] if axis not in stored]
    channel = variables.array("channel", AXES, stored)
    is_missing = np.isnan(channel)
    channel = finite_numbers("channel", np.where(is_missing, 0, channel))
    if not channel.any():
        raise InputError(f"{log.path} has a channel that is empty, all zero or all NaN")
    # A NaN among a path's tones leaves a hole that would look like motion, so that estimate is as good as lost.
    is_hole = is_missing & channel.any(axis=0)
    channel = np.where(is_hole.any(axis=1, keepdims=True), 0, channel)
    if not channel.any():
        raise InputError(f"{log.path}: every snapshot has NaN on a tone that others measured")
    return channel.reshape(*channel.shape[:2], -1)


def _whole_snapshots(log: LogVariables, channel: Array) -> tuple[Array, Array]:
    """The channel on the paths that most packets have, of the packets that have them all; and which those are."""
    is_there = channel.any(axis=1)
    counts = is_there.sum(axis=0)
    is_usual = 2 * counts > counts.max()
    is_whole = is_there[:, is_usual].all(axis=1)
    if not is_usual.all():
        log.notes.append(f"{(~is_usual).sum()} of {len(is_usual)} paths are mostly empty, and are left out")
    if not is_whole.all():
        lost = f"{(~is_whole).sum()} of {len(channel)} snapshots"
        warnings.warn(f"{log.path}: {lost} are empty or NaN on some path, and are left out", stacklevel=1)
    return channel[is_whole][:, :, is_usual], is_whole


def _num_carriers(log: LogVariables, count: int, listed: Array | None) -> int:
    stated = log.number(NUM_CARRIERS)
    if stated is not None:
        return checks.whole("num_carriers", stated, 1, limits.MAX_CARRIERS)
    if listed is None and count in _CARD_TONES:
        usual = _CARD_CARRIERS
    elif count in _WIFI_FFT_SIZES and (listed is None or np.ptp(listed) == count - 1):
        usual = count
    elif listed is not None:
        log.refuse_near(NUM_CARRIERS, "Rename it, or add --set num_carriers=VALUE")
        raise InputError(f"{log.path} has no num_carriers; give it as in --set num_carriers=64")
    else:
        raise _unknown_tones(log, count)
    # A count of the measured tones contradicts nothing.
    log.warn_of_near(NUM_CARRIERS, f"{usual} are assumed", usual, count)
    log.notes.append(f"num_carriers is not given, and is taken for {usual}")
    return usual


def _unknown_tones(log: LogVariables, count: int) -> InputError:
    log.refuse_near(TONES, "Rename it, or add --set tones=LIST")
    return InputError(
        f"{log.path} has no tones, and {count} are no known card's: list them with --set tones=LIST, give "
        f"--set num_carriers={count} if they are all the subcarriers, or state another order with --channel-axes"
    )


def _tones(
    log: LogVariables, listed: Array | None, channel: Array, num_carriers: int, centred: bool
) -> tuple[Array, Array]:
    """Each column's subcarrier, counted from DC; and the channel, with 0 in place of a card's filler."""
    count = channel.shape[1]
    if count == num_carriers:
        channel = np.where(tone_order.is_filler(channel)[:, None], 0, channel)
    if listed is None:
        tones = _unlisted_tones(log, channel, num_carriers, centred)
        log.warn_of_near(TONES, "the tones are assumed")
        return tones, channel

    listed = np.atleast_1d(listed)
    if (
        listed.shape != (count,)
        or (listed % 1).any()
        or len(np.unique(listed)) < count
        or np.abs(listed).max() > num_carriers
    ):
        raise InputError(
            f"{log.path}: tones must list a different one of {num_carriers} subcarriers for each of the "
            f"channel's {count}; --channel-axes states another order of its axes"
        )
    tones = listed.astype(int)
    if tones.min() < 0 or tones.max() <= num_carriers / 2:
        return tones, channel
    # These cannot count from DC, so they only number the bins.
    if count == num_carriers:
        channel = channel[:, np.argsort(tones)]
        return _unlisted_tones(log, channel, num_carriers, centred), channel
    tones = tones - num_carriers // 2 if centred else tone_order.from_bin_numbers(tones, num_carriers)
    log.notes.append(f"tones numbers the bins of an FFT, and is taken for {tones.min()} to {tones.max()} from DC")
    return tones, channel


def _unlisted_tones(log: LogVariables, channel: Array, num_carriers: int, centred: bool) -> Array:
    count = channel.shape[1]
    if count == num_carriers:
        tones = np.arange(count) - count // 2
        is_rising = centred or count < 3 or tone_order.whole_fft_is_centred(channel)
        kind = "all the subcarriers"
    elif count in _CARD_TONES:
        tones = np.array(_CARD_TONES[count])
        # The Intel 5300's uneven tones come in only one order.
        is_intel = count == min(_CARD_TONES)
        is_rising = centred or is_intel or not tone_order.halves_are_swapped(channel)
        kind = "an Intel 5300's" if is_intel else "an Atheros card's"
    else:
        raise _unknown_tones(log, count)
    log.notes.append(f"the {count} tones are taken for {kind}, {'from the lowest up' if is_rising else 'in FFT order'}")
    return tones if is_rising else np.fft.ifftshift(tones)


def _spacing_hz(log: LogVariables, num_carriers: int, is_wifi: bool) -> float:
    if rate_hz := log.number(SAMPLE_RATE):
        return rate_hz / num_carriers
    if spacing_hz := log.number(SPACING):
        return spacing_hz
    if not is_wifi:
        for key in (SAMPLE_RATE, SPACING):
            log.refuse_near(key, "Rename it, or add --set sample_rate_hz=VALUE")
        raise InputError(f"{log.path} has no sample_rate_hz; give it as in --set sample_rate_hz=20e6")
    rate_hz = _WIFI_SPACING_HZ * num_carriers
    assumed = f"{rate_hz / 1e6:g} MHz is assumed"
    log.warn_of_near(SAMPLE_RATE, assumed, rate_hz)
    log.warn_of_near(SPACING, assumed)
    log.notes.append(f"sample_rate_hz is not given, so {assumed}; --set sample_rate_hz=VALUE states another")
    return _WIFI_SPACING_HZ


def _times_us(log: LogVariables, count: int) -> Array:
    """(snapshots,), as they were stored."""
    times_us = log.find(TIME)
    if times_us is not None:
        return np.atleast_1d(times_us)
    if period_us := log.number(PERIOD):
        log.warn_of_near(TIME, "the snapshots are taken to be evenly spaced")
        return period_us * np.arange(count)
    log.refuse_near(TIME, "End its name in its unit, as in time_s or time_us, or add --set period_us=VALUE")
    log.refuse_near(PERIOD, "Rename it, or add --set period_us=VALUE")
    raise InputError(f"{log.path} has no time_us or period_us; give the latter as in --set period_us=2000")
