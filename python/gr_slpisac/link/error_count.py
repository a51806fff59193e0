"""The symbol error rate of a simulated link. It watches both ends, and tells neither anything."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.phy.receiver import ReceivedFrame
from gr_slpisac.link.users import FramePlan
from gr_slpisac.waveform import Constellation, FrameConfig

_FRAMES_KEPT = 1024
# The last frames of a run may still be on their way.
_FRAMES_UNDER_WAY = 4


@dataclass(frozen=True, eq=False)
class _Sent:
    """`awaited` is (users,): who was served, and has not been counted yet."""

    indices: Array
    constellations: tuple[Constellation, ...]
    awaited: Array


class SymbolErrorCounter:
    """Counts over the frames in which a user was served. One that it misses is guesswork. Frames must have no gaps."""

    def __init__(self, config: FrameConfig) -> None:
        self._config, self._lock = config, threading.Lock()
        self._begin()

    def _begin(self) -> None:
        self._sent: dict[int, _Sent] = {}
        self._last: dict[int, tuple[int, int]] = {}
        self._newest = 0
        self.errors, self.symbols = np.zeros((2, self._config.num_users), int)

    def sent(self, frame: int, symbols: Array, served: Array, constellations: tuple[Constellation, ...] = ()) -> None:
        kinds = constellations or self._config.constellations
        indices = np.stack([each.nearest_index(symbols[..., user]) for user, each in enumerate(kinds)], axis=-1)
        with self._lock:
            if frame == 0:
                self._begin()
            self._sent[frame], self._newest = _Sent(indices, kinds, served.copy()), frame
            if old := self._sent.pop(frame - _FRAMES_KEPT, None):
                self.errors, self.symbols = np.array([self.errors, self.symbols]) + self._missed(old)

    def planned(self, frame: int, plan: FramePlan) -> None:
        for index, symbols in enumerate(plan.symbols, frame):
            self.sent(index, symbols, plan.served, plan.constellations)

    def _missed(self, sent: _Sent) -> Array:
        """(2, users): errors and symbols."""
        symbols = sent.awaited * self._config.symbols_per_frame
        return np.array([symbols - symbols // [each.order for each in sent.constellations], symbols])

    def received(self, user: int, frame: ReceivedFrame) -> None:
        with self._lock:
            if frame.number is not None:
                index = self._newest - (self._newest - frame.number) % self._config.frame_numbers
            elif user in self._last:
                index, start = self._last[user]
                index += round((frame.start - start) / self._config.frame_length)
            else:
                index = self._identify(user, frame)
            if sent := self._sent.get(index):
                self._last[user] = (index, frame.start)
                self.errors[user] += sent.awaited[user] * _errors(sent, user, frame)
                self.symbols[user] += sent.awaited[user] * frame.symbols.size
                sent.awaited[user] = False

    def _identify(self, user: int, frame: ReceivedFrame) -> int:
        """The delay is unknown, so the first frame that is recognised by its content fixes the count."""
        for index, sent in reversed(self._sent.items()):
            by_chance = 1 - 1 / sent.constellations[user].order
            if sent.awaited[user] and _errors(sent, user, frame) < by_chance / 2 * frame.symbols.size:
                return index
        return -1

    @property
    def symbol_error_rate(self) -> float:
        with self._lock:
            missed = [
                self._missed(sent) for index, sent in self._sent.items() if index <= self._newest - _FRAMES_UNDER_WAY
            ]
            errors, symbols = sum(missed, np.array([self.errors, self.symbols])).sum(axis=1)
        return float(errors / symbols) if symbols else math.nan


def _errors(sent: _Sent, user: int, frame: ReceivedFrame) -> int:
    return np.count_nonzero(sent.constellations[user].nearest_index(frame.symbols) != sent.indices[..., user])
