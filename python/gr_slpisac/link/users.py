"""The base station's view of its users."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.waveform import Constellation, FrameConfig
from gr_slpisac.waveform.zero_forcing import zero_forcing_power

_REGULARISATION = 0.005
# Below what regularised zero forcing would give: half pays for constant modulus, and half for a flat beam.
_HEADROOM_DB = 6.0
_BACK_OFF_DB, _RECOVERY_DB, _MOST_BACK_OFF_DB = 0.5, 0.01, 10.0
_LOWEST_TARGET_DB = 0.0
# A user who takes this many times the others' mean power may not pull them under this target.
_FAR_DEARER, _PROTECTED_DB = 3.0, 18.0
_SHARE_OF_THE_WEAK = 0.3


@dataclass(frozen=True, eq=False)
class FramePlan:
    """What some frames in a row are to carry.

    `channel` is (carriers, users, antennas), for a noise power of 1, and `symbols` (frames, symbols, active
    subcarriers, users). `snr_db` is what each user can expect, where that is known.
    """

    channel: Array
    symbols: Array
    served: Array
    constellations: tuple[Constellation, ...]
    snr_db: tuple[float, ...] = ()


class UserTable:
    """The newest report of each user. A user is served from its first report until that goes stale.

    Args:
        config: The frame configuration.
        stale_frames: A user is dropped after this many frames without a report.
    """

    def __init__(self, config: FrameConfig, stale_frames: int) -> None:
        self._config, self._stale_frames = config, stale_frames
        self._reports: dict[int, tuple[ChannelReport, int]] = {}
        self.joins, self.drops = np.zeros((2, config.num_users), int)

    def update(self, reports: list[ChannelReport], frame: int) -> None:
        """Take new reports, and drop the users whose CSI is stale.

        Args:
            reports: Those that came since the last call.
            frame: The present frame's index.
        """
        for report in reports:
            self.joins[report.user] += report.user not in self._reports
            self._reports[report.user] = (report, frame)
        for user, (_, arrived) in list(self._reports.items()):
            if frame - arrived > self._stale_frames:
                del self._reports[user]
                self.drops[user] += 1

    @property
    def served(self) -> Array:
        return np.array([user in self._reports for user in range(self._config.num_users)])

    def channel(self, count_errors: bool = False) -> Array:
        """(carriers, users, antennas), scaled for a noise power of 1; zero for users who are not served.

        Args:
            count_errors: What each user's estimation error adds counts as noise.
        """
        channel = np.zeros(self._config.channel_shape, complex)
        for user, (report, _) in self._reports.items():
            noise_power = report.noise_power + count_errors * report.error_power
            channel[:, user] = report.channel / (np.sqrt(noise_power) * self._config.sample_amplitude)
        return channel


class AutomaticTarget:
    """Picks an SNR target that the present channel supports, and backs off when frames still fall short.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._back_off_db = 0.0

    def target_db(self, channel: Array, highest_db: Any) -> Any:
        """The SNR target for this channel. It is never lowered under 0 dB, where no data gets through.

        Args:
            channel: (carriers, users, antennas), from `UserTable.channel`.
            highest_db: The target asked for. If it is a tuple of each user's own, all are lowered alike, and a tuple is
                returned.
        """
        powers, asked_db = self._powers(channel, highest_db)
        if not powers.any():
            return highest_db
        targets_db = self._lowered(asked_db, powers.sum()).tolist()
        return tuple(targets_db) if isinstance(highest_db, tuple) else targets_db[0]

    def own_targets_db(self, channel: Array, highest_db: Any) -> Any:
        """As `target_db`, but users who are far dearer than the rest get lower targets of their own, in a tuple.

        Args:
            channel: (carriers, users, antennas), from `UserTable.channel`.
            highest_db: The target asked for: a number, or a tuple of each user's own.
        """
        powers, asked_db = self._powers(channel, highest_db)
        is_weak, floors_db = np.zeros(len(powers), bool), np.minimum(asked_db, _PROTECTED_DB)
        while (
            np.count_nonzero(rest := powers * ~is_weak) > 1 and (self._lowered(asked_db, rest.sum()) < floors_db).any()
        ):
            if rest.max() < _FAR_DEARER * (rest.sum() - rest.max()) / (np.count_nonzero(rest) - 1):
                break
            is_weak[rest.argmax()] = True
        if not is_weak.any():
            return self.target_db(channel, highest_db)
        # The weak get whatever the others leave, and no floor: a target that cannot be met would harm all.
        strong = min(rest.sum(), 1 - _SHARE_OF_THE_WEAK)
        weak_db = asked_db + np.minimum(to_db((1 - strong) / is_weak.sum() / np.maximum(powers, 1e-300)), 0)
        return tuple(np.where(is_weak, np.maximum(weak_db, -60), self._lowered(asked_db, rest.sum() / strong)).tolist())

    def _powers(self, channel: Array, highest_db: Any) -> tuple[Array, Array]:
        """(users,) each: the share of the usable power that the asked target takes, and that target."""
        config, present = self._config, channel.any(axis=(0, 2))
        rows, asked_db = channel[config.active][:, present], np.broadcast_to(highest_db, config.num_users)
        powers_w = np.zeros(config.num_users)
        if rows.size:
            gains = squared_magnitude(rows).sum(axis=2) + 1e-300
            unit = rows / np.sqrt(gains)[..., None]
            nulling = zero_forcing_power(unit @ unit.conj().swapaxes(1, 2), _REGULARISATION)
            powers_w[present] = (nulling / gains).sum(axis=0)
        return powers_w * 10 ** ((asked_db + _HEADROOM_DB + self._back_off_db) / 10) / config.tx_power_w, asked_db

    @staticmethod
    def _lowered(asked_db: Array, share: float) -> Array:
        return np.minimum(asked_db, np.maximum(asked_db - to_db(share), _LOWEST_TARGET_DB))

    def learn(self, frame_met: bool) -> None:
        """Back off after a frame that fell short, and recover after one that did not.

        Args:
            frame_met: Whether the last frame met its goal.
        """
        step_db = -_RECOVERY_DB if frame_met else _BACK_OFF_DB
        self._back_off_db = min(max(self._back_off_db + step_db, 0), _MOST_BACK_OFF_DB)
