"""How far each user's channel has changed, which says how much of what was learnt on it still holds."""

import math
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array

# The distance of channels a and b is |a - b| / sqrt(|a|^2 + |b|^2), at the best common phase: from 0 to 1.
# This much is an error of -12 dB, or a step of 2 dB in level. A still channel's predictions scatter by far less.
_NOTICED_DISTANCE = 0.17
# From here on the fades lie on other subcarriers, and nothing that was learnt holds.
_WHOLE_DISTANCE = 0.5
# A channel counts as still after so many frames without a change, which a user who walks never reaches.
_STILL_FRAMES = 16


class _Vector(NamedTuple):
    """One user's channel, and its squared norm."""

    values: Array
    energy: float


class ChannelChange:
    """Compares each user's channel with the one at its last change, so that a slow drift adds up too.

    Args:
        num_users: The number of users.
    """

    def __init__(self, num_users: int) -> None:
        self._references: dict[int, _Vector] = {}
        self._steady_frames = np.zeros(num_users)

    @property
    def is_still(self) -> Array:
        """(users,) bool."""
        return self._steady_frames >= _STILL_FRAMES

    def follow(self, channel: Array, frames: int) -> Array:
        """(users,), from 0 to 1: the share of each channel that is new. It is 0 until that can be told from noise.

        Args:
            channel: (active subcarriers, users, antennas), for a noise power of 1; zero for a user who is not known.
            frames: For how many frames it stands.
        """
        new_shares = np.zeros(len(self._steady_frames))
        for user, values in enumerate(channel.swapaxes(0, 1).copy()):
            own = _Vector(values, float(np.vdot(values, values).real))
            if not own.energy > 0:
                continue
            distance = _distance(own, self._references.setdefault(user, own))
            if distance < _NOTICED_DISTANCE:
                self._steady_frames[user] += frames
            else:
                new_shares[user] = min(distance / _WHOLE_DISTANCE, 1)
                self._references[user] = own
                self._steady_frames[user] = 0
        return new_shares


def _distance(first: _Vector, second: _Vector) -> float:
    likeness = 2 * abs(complex(np.vdot(first.values, second.values))) / (first.energy + second.energy)
    return math.sqrt(max(1 - likeness, 0))
