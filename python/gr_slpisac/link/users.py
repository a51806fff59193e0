"""The base station's view of its users."""

from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.link.csi import ChannelReport
from gr_slpisac.waveform import FrameConfig

_REGULARISATION = 0.005
# Below what regularised zero forcing would give: half pays for constant modulus, and half for a flat beam.
_HEADROOM_DB = 6.0
_BACK_OFF_DB, _RECOVERY_DB, _MOST_BACK_OFF_DB = 0.5, 0.01, 10.0
_LOWEST_TARGET_DB = 0.0


class UserTable:
    """The newest report of each user. A user is served from its first report until that goes stale."""

    def __init__(self, config: FrameConfig, stale_frames: int) -> None:
        self._config, self._stale_frames = config, stale_frames
        self._reports: dict[int, tuple[ChannelReport, int]] = {}
        self.joins, self.drops = np.zeros((2, config.num_users), int)

    def update(self, reports: list[ChannelReport], frame: int) -> None:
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

        With `count_errors`, what each user's estimation error adds counts as noise.
        """
        channel = np.zeros(self._config.channel_shape, complex)
        for user, (report, _) in self._reports.items():
            noise_power = report.noise_power + count_errors * report.error_power
            channel[:, user] = report.channel / (np.sqrt(noise_power) * self._config.sample_amplitude)
        return channel


class AutomaticTarget:
    """Picks an SNR target that the present channel supports, and backs off when frames still fall short."""

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._back_off_db = 0.0

    def target_db(self, channel: Array, highest_db: Any) -> Any:
        """For a channel from `UserTable.channel`. It is never under 0 dB, where no data gets through.

        If `highest_db` is a tuple of each user's own, all are lowered alike, and a tuple is returned.
        """
        config, present = self._config, channel.any(axis=(0, 2))
        rows = channel[config.active][:, present]
        if not rows.size:
            return highest_db
        asked_db = np.broadcast_to(highest_db, config.num_users)
        gains = squared_magnitude(rows).sum(axis=2) + 1e-300
        unit = rows / np.sqrt(gains)[..., None]
        inverse = np.linalg.inv(unit @ unit.conj().swapaxes(1, 2) + _REGULARISATION * np.eye(rows.shape[1]))
        power_w = (np.einsum("nkk->nk", inverse).real / gains).sum(axis=0) @ 10 ** (asked_db[present] / 10)
        spare_db = float(to_db(config.tx_power_w / power_w)) - _HEADROOM_DB - self._back_off_db
        targets_db = np.minimum(asked_db, np.maximum(asked_db + spare_db, _LOWEST_TARGET_DB)).tolist()
        return tuple(targets_db) if isinstance(highest_db, tuple) else targets_db[0]

    def learn(self, frame_met: bool) -> None:
        step_db = -_RECOVERY_DB if frame_met else _BACK_OFF_DB
        self._back_off_db = min(max(self._back_off_db + step_db, 0), _MOST_BACK_OFF_DB)
