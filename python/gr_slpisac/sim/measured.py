"""A measured channel, replayed."""

import bisect
import functools
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, finite_numbers, squared_magnitude, to_db
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.waveform import FrameConfig

_AXES = ("snapshots", "carriers", "users", "antennas")
# Keeps the fit from matching noise with large gains on the subcarriers that were not measured.
_RIDGE = 1e-4
# Taps are dropped from the ends only while the misfit stays this near to the best, or is negligible.
_AS_GOOD, _NEGLIGIBLE = 1.1, 1e-6
_POOR_FIT_DB = -15.0


class MeasuredChannel:
    """The file's `channel` is ([snapshots,] tones, users, antennas), and is scaled to a mean power of 1.

    `tones`, or the file's own variable of that name, lists the subcarrier of each tone, counted from DC.
    Without it there is one tone for each subcarrier, in FFT order unless `centred`; or one for each active
    subcarrier, from the lowest up. Each snapshot holds until the next in `time_us`, or else for a frame. The
    replay starts again at the end. `misfit_db` is the share of the power that taps within the prefix miss.
    """

    def __init__(
        self,
        config: FrameConfig,
        path: str,
        axes: tuple[str, ...] = (),
        centred: bool = False,
        tones: Sequence[int] = (),
    ) -> None:
        variables = Variables(path, "channel").only_array("channel")
        raw, listed = variables.raw("channel"), _listed_tones(config, variables, tones)
        counts = (len(listed),) if len(listed) else (config.num_carriers, config.num_active)
        # MATLAB drops trailing axes of 1, so the number of axes alone does not tell.
        single = raw.ndim < 4 and (*raw.shape, 1, 1, 1)[:3] in [(count, *config.channel_shape[1:]) for count in counts]
        has_snapshots = "snapshots" in axes if axes else not single
        channel = variables.array("channel", _AXES[not has_snapshots :], axes)
        channel = channel if has_snapshots else channel[None]
        if channel.shape[1] not in counts or channel.shape[2:] != config.channel_shape[1:]:
            raise InputError(
                f"{path} has a channel of shape {raw.shape}; expected ([snapshots,] "
                f"{' or '.join(map(str, sorted(set(counts))))}, {config.num_users}, {config.num_antennas})"
                + "; for other subcarriers, list them in file_tones"
                * (channel.shape[1] not in counts)
            )
        index = config.carrier_indices
        if not len(listed) and channel.shape[1] == config.num_carriers:
            listed = fft.fftshift(index) if centred else index
            # A sounder has nothing to say about unused subcarriers.
            finite_numbers("channel", np.where(config.active[listed][:, None, None], channel, 0))
            channel, listed = channel[:, config.active[listed]], listed[config.active[listed]]
        if not finite_numbers("channel", channel).any():
            raise InputError(f"{path} has a channel of shape {raw.shape}, all zero")
        self._taps, self.misfit_db = _causal_taps(
            config,
            listed if len(listed) else np.sort(index[config.active]),
            channel / np.sqrt(squared_magnitude(channel).mean()),
        )
        if self.misfit_db > _POOR_FIT_DB:
            warnings.warn(
                f"{path}: taps within the prefix miss {10 ** (self.misfit_db / 10):.0%} of the channel's power; it is "
                "noisy, it outlasts the prefix, or its tones are in another order",
                stacklevel=1,
            )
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


def _listed_tones(config: FrameConfig, variables: Variables, tones: Sequence[int]) -> Array:
    given = np.array(tones) if len(tones) or "tones" not in variables else np.atleast_1d(variables.numbers("tones"))
    half = config.num_carriers / 2
    if given.ndim != 1 or not np.isin(given, config.carrier_indices).all() or len(np.unique(given)) < len(given):
        raise InputError(
            f"the tones of {variables.path} must be different subcarriers, counted from DC: whole numbers "
            f"from {-int(half)} to under {half:g}"
        )
    return given.astype(int)


def _causal_taps(config: FrameConfig, tones: Array, channel: Array) -> tuple[Array, float]:
    """The fewest taps within the prefix that fit the tones, after one common shift in time; and their misfit."""
    count, longest = config.num_carriers, min(config.cp_length + 1, config.num_carriers)
    flat = np.moveaxis(channel, 1, 0).reshape(len(tones), -1)
    # Few columns with the same correlation between tones fit just as all the snapshots would.
    brief = np.asarray(np.linalg.qr(flat.conj().T, "r")).conj().T

    @functools.cache
    def model(length: int) -> tuple[Array, Array]:
        basis = np.exp(-2j * np.pi * np.outer(tones, np.arange(length)) / count)
        return basis, np.linalg.solve(basis.conj().T @ basis + _RIDGE * len(tones) * np.eye(length), basis.conj().T)

    def advanced(values: Array, first: int) -> Array:
        return values * np.exp(2j * np.pi * tones * first / count)[:, None]

    def misfit(first: int, length: int) -> float:
        (basis, inverse), values = model(length), advanced(brief, first)
        return float(squared_magnitude(values - basis @ (inverse @ values)).sum() / squared_magnitude(values).sum())

    padded = np.zeros((count, brief.shape[1]), complex)
    padded[tones] = brief
    peak = int(squared_magnitude(fft.ifft(padded, axis=0)).sum(axis=1).argmax())
    first = min(range(peak - longest + 1, peak + 1), key=lambda first: misfit(first, longest))
    allowed = max(_AS_GOOD * misfit(first, longest), _NEGLIGIBLE)
    length = longest - bisect.bisect(range(1, longest), False, key=lambda cut: misfit(first, longest - cut) > allowed)
    cut = bisect.bisect(range(1, length), False, key=lambda cut: misfit(first + cut, length - cut) > allowed)
    first, length = first + cut, length - cut
    taps = (model(length)[1] @ advanced(flat, first)).reshape(length, len(channel), *channel.shape[2:])
    return np.moveaxis(taps, 0, 1), float(to_db(misfit(first, length)))
