"""Cutting each burst's echo out of a receiver's stream, by device time."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radio.timing import BurstPlan, Instant
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN

# In samples. Tags of one unbroken stream agree far better, and a restart moves them by thousands.
_SAME_TIME = 0.01


@dataclass
class EchoWindow:
    """A burst, and the received samples that belong to it, as far as they have come.

    Attributes:
        time: The device time of its first frame, in samples.
        start: That of the first sample in `rx`, to the nearest sample.
        tx: (antennas, samples), the burst with its padding.
        rx: (rx antennas, samples).
        is_last: Whether the stream of bursts ends with it.
        sent: Samples of `tx` that are filled.
        heard: Samples of `rx` that are filled.
        rx_fraction: How much later than `start` says its samples were taken, in samples.
        is_broken: Whether the receiver's time jumped within it.
    """

    time: int
    start: int
    tx: Array
    rx: Array
    is_last: bool
    sent: int
    heard: int = 0
    rx_fraction: float = 0.0
    is_broken: bool = False

    @property
    def end(self) -> int:
        return self.start + self.rx.shape[1]

    @property
    def is_sent(self) -> bool:
        return self.sent == self.tx.shape[1]

    @property
    def is_heard(self) -> bool:
        return self.heard == self.rx.shape[1] and not self.is_broken


class EchoWindows:
    """The bursts whose echoes are awaited, oldest first. Each must be opened before its echo comes.

    Args:
        config: Gives the numbers of antennas.
        plan: The bursts' layout.
        echo_length: Samples of each echo. A window has `DELAY_MARGIN` more at each end.
    """

    def __init__(self, config: FrameConfig, plan: BurstPlan, echo_length: int) -> None:
        self._plan = plan
        self._tx_shape = (config.num_antennas, plan.length)
        self._rx_shape = (config.num_rx_antennas, echo_length + 2 * DELAY_MARGIN)
        self.waiting: deque[EchoWindow] = deque()
        # The time of the receiver's next sample.
        self.rx_time: Instant | None = None
        self._has_heard = False

    @property
    def is_between_bursts(self) -> bool:
        return not self.waiting or self.waiting[-1].is_sent

    @property
    def is_oldest_settled(self) -> bool:
        """Whether nothing more can come for the oldest window."""
        if not self.waiting or self.rx_time is None:
            return False
        return self.waiting[0].is_sent and self.rx_time.samples >= self.waiting[0].end

    def open(self, tx_time: int, loop_delay_samples: float, is_last: bool) -> None:
        """Begin the burst that has this `tx_time`."""
        plan = self._plan
        time = tx_time - plan.cut + plan.pad
        start = time + round(loop_delay_samples) - DELAY_MARGIN
        tx = np.empty(self._tx_shape, np.complex64)
        tx[:, : plan.cut] = 0
        self.waiting.append(EchoWindow(time, start, tx, np.empty(self._rx_shape, np.complex64), is_last, sent=plan.cut))

    def add_sent(self, streams: list[Array]) -> int:
        """Fill the newest burst from each antenna's stream. Returns how many samples of each it took."""
        window = self.waiting[-1]
        count = min(len(streams[0]), self._plan.length - window.sent)
        for row, stream in zip(window.tx, streams, strict=True):
            row[window.sent : window.sent + count] = stream[:count]
        window.sent += count
        return count

    def set_rx_time(self, rx_time: Instant) -> bool:
        """Take an `rx_time` tag, and return whether samples were lost before it."""
        # A new tag does not prove a gap: UHD sends one after every retune too.
        if self.rx_time is not None and abs(rx_time.samples_after(self.rx_time)) < _SAME_TIME:
            return False
        self.rx_time = rx_time
        for window in self.waiting:
            window.is_broken |= 0 < window.heard < window.rx.shape[1]
        # The jump after a stale packet is no loss.
        return self._has_heard

    def add_heard(self, streams: list[Array]) -> None:
        """Give the windows their parts of the receiver's next samples. Without a time, those are of no use."""
        if self.rx_time is None:
            return
        first = self.rx_time.samples
        end = first + len(streams[0])
        for window in self.waiting:
            if window.start >= end:
                break
            self._has_heard = True
            low = max(window.start, first)
            high = min(window.end, end)
            if low >= high:
                continue
            for row, stream in zip(window.rx, streams, strict=True):
                row[low - window.start : high - window.start] = stream[low - first : high - first]
            window.heard += high - low
            window.rx_fraction = self.rx_time.fraction
        self.rx_time = Instant(end, self.rx_time.fraction)
