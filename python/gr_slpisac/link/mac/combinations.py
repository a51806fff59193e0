"""The gaps that the solver has reached with each combination, which is every user's modulation or none.

A user's gap depends by some dB on who else is served, and with which modulation. One running mean for each user and
modulation would forget a combination that fell short as soon as another did well, and would then send it again.
"""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.mcs import MODULATIONS

# Four users try some dozens. Beyond this, the one that was used longest ago is dropped.
_MOST_COMBINATIONS = 64
# The row of every combination that has not been tried. It is never trusted.
_UNTRIED = 0
# A first design seldom falls further short of the guess than this.
_UNTRIED_DOUBT_DB = 2.0
# Short frames scatter by over 1 dB. With less memory, one bad frame would end a good combination, and be its last word.
_MEMORY_FRAMES = 8


class TriedCombinations:
    """A gap counts by its trust, from 0 to 1, against the general one of that user and modulation.

    Args:
        num_users: The number of users.
    """

    def __init__(self, num_users: int) -> None:
        # A key has a digit for each user. Beyond 19 users it wraps around, and serves as a hash.
        self._digit_values = (len(MODULATIONS) + 1) ** np.arange(num_users, dtype=np.int64)
        # By key, in the order of their last use.
        self._rows: dict[int, int] = {}
        self._gaps_db = np.zeros((1 + _MOST_COMBINATIONS, num_users))
        self._trusts = np.zeros_like(self._gaps_db)
        self._frames = np.zeros_like(self._gaps_db)

    def keys_of(self, modulations: Array) -> list[int]:
        """A number for each combination.

        Args:
            modulations: (combinations, users), indices into `MODULATIONS`, or one more for a user who is not served.
        """
        return (modulations @ self._digit_values).tolist()

    def gaps_db(self, keys: list[int], users: Array, general_db: Array) -> Array:
        """(combinations, served users): the gaps to expect.

        Args:
            keys: The combinations'.
            users: The indices of those whom they serve.
            general_db: (combinations, served users), the gaps to expect of what has not been tried.
        """
        rows = [self._rows.get(key, _UNTRIED) for key in keys]
        own_db = self._gaps_db.take(rows, axis=0).take(users, axis=1)
        return general_db + self._trusts.take(rows, axis=0).take(users, axis=1) * (own_db - general_db)

    def trust(self, key: int, user: int) -> float:
        return float(self._trusts[self._rows.get(key, _UNTRIED), user])

    def evidence_frames(self, key: int, user: int) -> float:
        """For how many frames a user's expected gap counts. The general one counts for one."""
        own = (self._rows.get(key, _UNTRIED), user)
        return 1 + float(self._trusts[own] * self._frames[own])

    def doubt_db(self, key: int, user: int, expected_db: float) -> float:
        """By how much a user's gap may be under the expected one, if its channel has not changed."""
        if not self.trust(key, user):
            return _UNTRIED_DOUBT_DB
        return max(expected_db - float(self._gaps_db[self._rows[key], user]), 0)

    def keep(self, key: int, user: int, gap_db: float, frames: int) -> None:
        """Trust a gap in full.

        Args:
            key: The combination's.
            user: The user's index, from 0.
            gap_db: That user's.
            frames: How many new frames have gone into it.
        """
        own = (self._use(key), user)
        self._gaps_db[own] = gap_db
        self._frames[own] = min(self._trusts[own] * self._frames[own] + frames, _MEMORY_FRAMES)
        self._trusts[own] = 1

    def _use(self, key: int) -> int:
        """Its row, which is made if need be."""
        rows = self._rows
        if key in rows:
            row = rows.pop(key)
        else:
            row = len(rows) + 1 if len(rows) < _MOST_COMBINATIONS else rows.pop(next(iter(rows)))
            self._trusts[row] = 0
        rows[key] = row
        return row

    def forget(self, share: float) -> None:
        """Trust all of them less, by this share from 0 to 1."""
        self._trusts *= 1 - share
