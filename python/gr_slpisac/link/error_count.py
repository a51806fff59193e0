"""The symbol error rate of a simulated link. It watches both ends, and tells neither anything."""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.receiver import ReceivedFrame
from gr_slpisac.waveform import FrameConfig

_FRAMES_KEPT = 1024


class SymbolErrorCounter:
    """Counts over the frames in which a user was served, and which it found. Frames must have no gaps."""

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._begin()

    def _begin(self) -> None:
        self._sent: dict[int, tuple[Array, Array]] = {}
        self._last: dict[int, tuple[int, int]] = {}
        self.errors, self.symbols = np.zeros((2, self._config.num_users), int)

    def sent(self, frame: int, symbols: Array, served: Array) -> None:
        if frame == 0:
            self._begin()
        indices = [each.nearest_index(symbols[..., user]) for user, each in enumerate(self._config.constellations)]
        self._sent[frame] = (np.stack(indices, axis=-1), served)
        self._sent.pop(frame - _FRAMES_KEPT, None)

    def received(self, user: int, frame: ReceivedFrame) -> None:
        decided = self._config.constellations[user].nearest_index(frame.symbols)
        if user in self._last:
            index, start = self._last[user]
            index += round((frame.start - start) / self._config.frame_length)
        else:
            index = self._identify(user, decided)
        if index in self._sent:
            self._last[user] = (index, frame.start)
            wanted, served = self._sent[index]
            self.errors[user] += served[user] * np.count_nonzero(decided != wanted[..., user])
            self.symbols[user] += served[user] * decided.size

    def _identify(self, user: int, decided: Array) -> int:
        """The delay is unknown, so the first frame that is recognised by its content fixes the count."""
        by_chance = 1 / self._config.constellations[user].order
        for index, (wanted, served) in reversed(list(self._sent.items())):
            if served[user] and np.mean(decided == wanted[..., user]) > (1 + by_chance) / 2:
                return index
        return -1

    @property
    def symbol_error_rate(self) -> float:
        return float(self.errors.sum() / self.symbols.sum()) if self.symbols.any() else math.nan
