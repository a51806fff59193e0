"""Which users the base station hears from."""

from typing import NamedTuple

import numpy as np

from gr_slpisac import aliases
from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.waveform import FrameConfig


class _Heard(NamedTuple):
    report: ChannelReport
    arrival_frame: int


class UserTable:
    """The newest report of each user. A user is served from its first report until that goes stale.

    `joins` and `drops` are (users,): how often each has come, and gone.

    Args:
        config: The frame configuration.
        stale_frames: A user is dropped after this many frames without a report.
    """

    def __init__(self, config: FrameConfig, stale_frames: int) -> None:
        self._config = config
        self._stale_frames = stale_frames
        self._newest: dict[int, _Heard] = {}
        self.joins = np.zeros(config.num_users, int)
        self.drops = np.zeros(config.num_users, int)

    def update(self, reports: list[ChannelReport], frame: int) -> None:
        """Take new reports, and drop the users whose CSI is stale.

        Args:
            reports: Those that came since the last call.
            frame: The present frame's index.
        """
        for report in reports:
            if report.user not in self._newest:
                self.joins[report.user] += 1
            self._newest[report.user] = _Heard(report, frame)
        for user, heard in list(self._newest.items()):
            if frame - heard.arrival_frame > self._stale_frames:
                del self._newest[user]
                self.drops[user] += 1

    @property
    def served(self) -> Array:
        """(users,) bool: who has a report that is not stale."""
        return np.array([user in self._newest for user in range(self._config.num_users)])

    def channel(self, count_errors: bool = False) -> Array:
        """(carriers, users, antennas), scaled for a noise power of 1; zero for users who are not served.

        Args:
            count_errors: What each user's estimation error adds counts as noise.
        """
        channel = np.zeros(self._config.channel_shape, complex)
        for user, (report, _) in self._newest.items():
            noise_power = report.noise_power
            if count_errors:
                noise_power += report.error_power
            channel[:, user] = report.channel / (np.sqrt(noise_power) * self._config.sample_amplitude)
        return channel


aliases.reach_old_names(__name__)
