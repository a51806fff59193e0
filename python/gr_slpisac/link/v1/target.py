"""Version 1 has no link adaptation. It can only lower the SNR target to what the channel supports."""

from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.link.plan import LOWEST_TARGET_DB
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.zero_forcing import zero_forcing_power

# Two users with one channel then cost 100 times the power, or 20 dB.
_REGULARISATION = 0.005
# Below what regularised zero forcing would give: half pays for constant modulus, and half for a flat beam.
_HEADROOM_DB = 6.0
# After a frame that falls short.
_BACK_OFF_STEP_DB = 0.5
# After one that does not. The two steps cancel where one frame in 51 falls short.
_RECOVERY_STEP_DB = 0.01
# Frames may fall short for reasons that no lower target mends, so the back-off is limited.
_MOST_BACK_OFF_DB = 10.0
# No data gets through under this, so a common target is not lowered further.
_LOWEST_USEFUL_DB = 0.0
# A user who takes this many times the others' mean power is weak,
_FAR_DEARER = 3.0
# and may not pull the others under this target.
_PROTECTED_DB = 18.0
# The weak users together keep at least this share of the power.
_SHARE_OF_THE_WEAK = 0.3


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
        asked_db = np.broadcast_to(highest_db, self._config.num_users)
        shares = self._power_shares(channel, asked_db)
        if not shares.any():
            return highest_db
        targets_db = _lowered(asked_db, shares.sum()).tolist()
        return tuple(targets_db) if isinstance(highest_db, tuple) else targets_db[0]

    def own_targets_db(self, channel: Array, highest_db: Any) -> Any:
        """As `target_db`, but users who are far dearer than the rest get lower targets of their own, in a tuple.

        Args:
            channel: (carriers, users, antennas), from `UserTable.channel`.
            highest_db: The target asked for: a number, or a tuple of each user's own.
        """
        asked_db = np.broadcast_to(highest_db, self._config.num_users)
        shares = self._power_shares(channel, asked_db)
        is_weak = _weak_users(shares, asked_db)
        if not is_weak.any():
            return self.target_db(channel, highest_db)

        asked_by_strong = np.where(is_weak, 0.0, shares).sum()
        given_to_strong = min(asked_by_strong, 1 - _SHARE_OF_THE_WEAK)
        strong_db = _lowered(asked_db, asked_by_strong / given_to_strong)
        # The weak get whatever the others leave, and no floor: a target that cannot be met would harm all.
        given_to_each_weak = (1 - given_to_strong) / is_weak.sum()
        shortfall_db = np.minimum(to_db(given_to_each_weak / np.maximum(shares, 1e-300)), 0)
        weak_db = np.maximum(asked_db + shortfall_db, LOWEST_TARGET_DB)
        return tuple(np.where(is_weak, weak_db, strong_db).tolist())

    def learn(self, frame_met: bool) -> None:
        """Back off after a frame that fell short, and recover after one that did not.

        Args:
            frame_met: Whether the last frame met its goal.
        """
        step_db = -_RECOVERY_STEP_DB if frame_met else _BACK_OFF_STEP_DB
        self._back_off_db = min(max(self._back_off_db + step_db, 0), _MOST_BACK_OFF_DB)

    def _power_shares(self, channel: Array, asked_db: Array) -> Array:
        """(users,): the share of the usable power that each one's target takes; 0 for those who are not served."""
        config = self._config
        is_served = channel.any(axis=(0, 2))
        unit_snr_powers_w = np.zeros(config.num_users)
        if is_served.any():
            rows = channel[config.active][:, is_served]
            gains = squared_magnitude(rows).sum(axis=2) + 1e-300
            unit_rows = rows / np.sqrt(gains)[..., None]
            nulling = zero_forcing_power(unit_rows @ unit_rows.conj().swapaxes(1, 2), _REGULARISATION)
            unit_snr_powers_w[is_served] = (nulling / gains).sum(axis=0)
        needed_snrs = 10 ** ((asked_db + _HEADROOM_DB + self._back_off_db) / 10)
        return unit_snr_powers_w * needed_snrs / config.tx_power_w


def _lowered(asked_db: Array, total_share: float) -> Array:
    """The targets, all lowered alike until they fit in the power."""
    fitting_db = asked_db - to_db(total_share)
    return np.minimum(asked_db, np.maximum(fitting_db, _LOWEST_USEFUL_DB))


def _weak_users(shares: Array, asked_db: Array) -> Array:
    """(users,) bool. The dearest are set apart one by one, while they pull the rest under their protected targets."""
    protected_db = np.minimum(asked_db, _PROTECTED_DB)
    is_weak = np.zeros(len(shares), bool)
    while True:
        remaining = np.where(is_weak, 0.0, shares)
        num_others = np.count_nonzero(remaining) - 1
        if num_others < 1 or not (_lowered(asked_db, remaining.sum()) < protected_db).any():
            return is_weak
        share_of_others = remaining.sum() - remaining.max()
        if remaining.max() < _FAR_DEARER * share_of_others / num_others:
            return is_weak
        is_weak[remaining.argmax()] = True
