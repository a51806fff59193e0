"""A measured channel, replayed."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.waveform import FrameConfig

_AXES = ("snapshots", "carriers", "users", "antennas")
_FIT_RCOND = 1e-3


class MeasuredChannel:
    """The file's `channel` is ([snapshots,] tones, users, antennas), and is scaled to a mean power of 1.

    With one tone for each subcarrier, they are in FFT order unless `centred`. With one for each active
    subcarrier, they run from the lowest up. Each snapshot holds until the next in `time_us`, or else for a
    frame. The replay starts again at the end.
    """

    def __init__(self, config: FrameConfig, path: str, axes: tuple[str, ...] = (), centred: bool = False) -> None:
        variables = Variables(path, "channel").only_array("channel")
        raw = variables.raw("channel")
        tones = (config.num_carriers, config.num_active)
        # MATLAB drops trailing axes of 1, so the number of axes alone does not tell.
        single = raw.ndim < 4 and (*raw.shape, 1, 1, 1)[:3] in [(count, *config.channel_shape[1:]) for count in tones]
        has_snapshots = "snapshots" in axes if axes else not single
        channel = variables.array("channel", _AXES[not has_snapshots :], axes)
        channel = channel if has_snapshots else channel[None]
        if channel.shape[1] == config.num_carriers:
            used = fft.fftshift(config.active) if centred else config.active
            channel = np.where(used[:, None, None] | np.isfinite(channel), channel, 0)
        finite_numbers("channel", channel)
        if channel.shape[1] not in tones or channel.shape[2:] != config.channel_shape[1:] or not channel.any():
            raise InputError(
                f"{path} has a channel of shape {raw.shape}{'' if channel.any() else ', all zero'}; expected "
                f"([snapshots,] {' or '.join(map(str, sorted(set(tones))))}, {config.num_users}, {config.num_antennas})"
            )
        self._taps = _causal_taps(config, channel / np.sqrt(squared_magnitude(channel).mean()), centred)
        self._ends_s = None
        if "time_us" in variables and len(channel) > 1:
            times_s = finite_numbers("time_us", variables.vector("time_us")).real.astype(float) * 1e-6
            if times_s.shape != (len(channel),) or (np.diff(times_s) < 0).any() or times_s[-1] == times_s[0]:
                raise InputError(f"{path}: time_us must rise, with an entry for each of {len(channel)} snapshots")
            self._ends_s = np.append(times_s[1:], times_s[-1] + np.diff(times_s).mean()) - times_s[0]

    def taps(self, frame: int, time_s: float) -> Array:
        if self._ends_s is None:
            return self._taps[frame % len(self._taps)]
        return self._taps[np.searchsorted(self._ends_s, time_s % self._ends_s[-1], side="right")]


def _causal_taps(config: FrameConfig, channel: Array, centred: bool) -> Array:
    """The taps within the prefix that fit the tones best, after one common shift in time."""
    index, count = config.carrier_indices, config.num_carriers
    if channel.shape[1] == count:
        tones = fft.fftshift(index) if centred else index
        channel, tones = channel[:, config.active[tones]], tones[config.active[tones]]
    else:
        tones = np.sort(index[config.active])
    flat = np.moveaxis(channel, 1, 0).reshape(len(tones), -1)
    profile = squared_magnitude(np.exp(2j * np.pi * np.outer(np.arange(count), tones) / count) @ flat).sum(axis=1)
    num_taps = max(1, 3 * config.cp_length // 4)
    delays = int(profile.argmax()) - num_taps // 3 + np.arange(num_taps)
    basis = np.exp(-2j * np.pi * np.outer(tones, delays) / count)
    taps = np.linalg.lstsq(basis, flat, rcond=_FIT_RCOND)[0]
    return np.moveaxis(taps.reshape(num_taps, len(channel), *channel.shape[2:]), 0, 1)
