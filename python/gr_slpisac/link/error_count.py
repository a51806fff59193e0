"""The symbol error rate of a simulated link. It watches both ends, and tells neither anything."""

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.plan import FramePlan
from gr_slpisac.waveform import Constellation, FrameConfig

# This bounds the memory. A frame that a user has not received after so many more counts as missed.
_FRAMES_KEPT = 1024
# The last frames of a run may still be on their way.
_FRAMES_UNDER_WAY = 4


@dataclass(frozen=True, eq=False)
class _SentFrame:
    """`points` is (symbols, active subcarriers, users), as indices. `is_awaited` says who is served and not counted."""

    points: Array
    constellations: tuple[Constellation, ...]
    is_awaited: Array

    def count_errors(self, user: int, received: ReceivedFrame) -> int:
        decided = self.constellations[user].nearest_index(received.symbols)
        return np.count_nonzero(decided != self.points[..., user])

    def count_as_missed(self) -> tuple[Array, Array]:
        """(users,) each: the errors that guessing would make, and the symbols, of those who are still awaited."""
        symbols = np.where(self.is_awaited, self.points[..., 0].size, 0)
        right_by_chance = symbols // [each.order for each in self.constellations]
        return symbols - right_by_chance, symbols


class _Place(NamedTuple):
    """A frame's index at the base station, and its start in a user's stream."""

    frame: int
    start: int


class SymbolErrorCounter:
    """Counts over the frames in which a user was served. One that it misses is guesswork. Frames must have no gaps.

    `errors` and `symbols` are (users,). The two ends may call from different threads.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._lock = threading.Lock()
        self._reset()

    def _reset(self) -> None:
        self._sent: dict[int, _SentFrame] = {}
        self._newest_frame = 0
        self._last_received: dict[int, _Place] = {}
        self.errors = np.zeros(self._config.num_users, int)
        self.symbols = np.zeros(self._config.num_users, int)

    def sent(self, frame: int, symbols: Array, served: Array, constellations: tuple[Constellation, ...] = ()) -> None:
        """Take a frame that the base station sends.

        Args:
            frame: Its index. Frame 0 starts the count again.
            symbols: (symbols, active subcarriers, users).
            served: (users,) bool.
            constellations: Each user's; the configuration's if empty.
        """
        constellations = constellations or self._config.constellations
        points = [each.nearest_index(symbols[..., user]) for user, each in enumerate(constellations)]
        sent = _SentFrame(np.stack(points, axis=-1), constellations, served.copy())
        with self._lock:
            if frame == 0:
                self._reset()
            self._sent[frame] = sent
            self._newest_frame = frame
            expired = self._sent.pop(frame - _FRAMES_KEPT, None)
            if expired:
                missed_errors, missed_symbols = expired.count_as_missed()
                self.errors += missed_errors
                self.symbols += missed_symbols

    def planned(self, frame: int, plan: FramePlan) -> None:
        """As `sent`, for each frame of a plan that starts at this index."""
        for index, symbols in enumerate(plan.symbols, frame):
            self.sent(index, symbols, plan.served, plan.constellations)

    def received(self, user: int, frame: ReceivedFrame) -> None:
        """Take a frame that this user has found."""
        with self._lock:
            index = self._index_of(user, frame)
            sent = self._sent.get(index)
            if sent is None:
                return
            self._last_received[user] = _Place(index, frame.start)
            if sent.is_awaited[user]:
                self.errors[user] += sent.count_errors(user, frame)
                self.symbols[user] += frame.symbols.size
                sent.is_awaited[user] = False

    def _index_of(self, user: int, frame: ReceivedFrame) -> int:
        """By its number; or by its distance from the last one; or by its content. -1 if it is not recognised."""
        if frame.number is not None:
            return self._newest_frame - (self._newest_frame - frame.number) % self._config.frame_numbers
        if user in self._last_received:
            last = self._last_received[user]
            return last.frame + round((frame.start - last.start) / self._config.frame_length)
        for index, sent in reversed(self._sent.items()):
            errors_by_chance = (1 - 1 / sent.constellations[user].order) * frame.symbols.size
            if sent.is_awaited[user] and sent.count_errors(user, frame) < errors_by_chance / 2:
                return index
        return -1

    @property
    def symbol_error_rate(self) -> float:
        """Over all users; NaN while nothing is counted."""
        with self._lock:
            errors = self.errors.sum()
            symbols = self.symbols.sum()
            for index, sent in self._sent.items():
                if index <= self._newest_frame - _FRAMES_UNDER_WAY:
                    missed_errors, missed_symbols = sent.count_as_missed()
                    errors += missed_errors.sum()
                    symbols += missed_symbols.sum()
        return float(errors / symbols) if symbols else math.nan
