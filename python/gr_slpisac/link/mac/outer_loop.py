"""Outer-loop link adaptation (OLLA): each user's SNR offset, learnt from its ACKs and NACKs.

The choice of MCS trusts a model of the SNR and of the code. This loop makes up for whatever that model misses.
A user's MCS must leave `offset` dB of slack. The offset rises by `up` with each NACK, and falls by `down` with each
ACK. It is at rest where the two cancel:

    BLER * up = (1 - BLER) * down,  so  BLER = down / (up + down)

Here down = target * up, which rests at target / (1 + target), just under the BLER target. It converges if the BLER
falls as the offset rises, if an offset within the limits gives that BLER, and if the model's error drifts by less
than `down` for each block. The steps are fixed, so the offset goes on wandering by about `up`.

ACKs come late, so one step too far costs a whole run of blocks. To rise for each of those would overshoot, and to pass
them over would leave the BLER above its target. So their steps are owed, and ACKs pay them off before the offset falls.

The rule is from A. Sampath, P. S. Kumar and J. M. Holtzman, "On setting reverse link target SIR in a CDMA system",
IEEE Vehicular Technology Conference, 1997.
"""

from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array

# A newcomer starts on the safe side: the offset rises far faster than it falls, but only by losing blocks.
INITIAL_OFFSET_DB = 1.5
# A larger step recovers sooner from a change, and wastes more SNR at rest.
STEP_UP_DB = 0.5
# The limits stop wind-up, where no MCS is high enough to fail or low enough to pass.
LOWEST_OFFSET_DB = -2.0
HIGHEST_OFFSET_DB = 15.0
# A block with this much more slack than the offset asks for was easy, and says nothing of the offset.
_EASY_BLOCK_DB = 3.0
# But the next MCS may lie further up than that. So for a user who could fill it, easy blocks lower the offset to this.
_EASY_FLOOR_DB = 0.0
# The steps of two plans' blocks. A longer run is an outage, for which the next thousands of blocks should not pay.
_MOST_OWED_DB = 16 * STEP_UP_DB


class OuterLoop:
    """Holds `offsets_db`, (users,): the slack that each user's MCS must leave.

    Args:
        num_users: The number of users.
        bler_target: The share of blocks that may fail, well under 1.
    """

    def __init__(self, num_users: int, bler_target: float) -> None:
        self.offsets_db = np.full(num_users, INITIAL_OFFSET_DB)
        self._owed_db = np.zeros(num_users)
        self._step_down_db = bler_target * STEP_UP_DB

    def update(self, user: int, slack_db: float, is_decoded: bool, wants_more: bool = False) -> None:
        """Take the ACK or NACK of one block.

        Args:
            user: The user's index, from 0.
            slack_db: By how much the block's SNR was expected to exceed what its MCS needs.
            is_decoded: True for an ACK.
            wants_more: Whether a higher MCS would have carried more of the user's data.
        """
        offset_db = float(self.offsets_db[user])
        beyond_offset_db = slack_db - offset_db
        if is_decoded:
            was_easy = beyond_offset_db >= _EASY_BLOCK_DB
            is_held_back = wants_more and offset_db > _EASY_FLOOR_DB
            if self._owed_db[user] > 0:
                self._owed_db[user] -= self._step_down_db
            elif is_held_back or not was_easy:
                offset_db -= self._step_down_db
        else:
            # NACKs come late and in runs. One that today's offset would have prevented teaches nothing new.
            is_outdated = beyond_offset_db <= -STEP_UP_DB / 2
            if is_outdated:
                self._owed_db[user] = min(self._owed_db[user] + STEP_UP_DB, _MOST_OWED_DB)
            else:
                offset_db += STEP_UP_DB
        self.offsets_db[user] = min(max(offset_db, LOWEST_OFFSET_DB), HIGHEST_OFFSET_DB)

    def forgive(self, shares: Array) -> None:
        """What failed on another channel is no reason to hold back on this one.

        Args:
            shares: (users,), from 0 to 1: how much of each one's channel is new.
        """
        self._owed_db *= 1 - shares

    def relax(self, users: Sequence[int], frames: int) -> None:
        """Users who are left out send no ACKs, so an offset that has risen must fall by itself.

        Args:
            users: Those who had data, and were not served.
            frames: For how many frames.
        """
        for user in users:
            if self.offsets_db[user] > INITIAL_OFFSET_DB:
                self.offsets_db[user] -= frames * self._step_down_db
