"""Which bursts a device's messages are about.

UHD reports each late packet of each channel, stamped with the time at which that was noticed. So one late burst gives
tens of messages, and several bursts that were held up together give messages that look the same. But a channel takes
its bursts in order, and acknowledges each one that it plays to the end. When it notices a late packet, every burst that
was due by then and has not been acknowledged is therefore late.
"""

import bisect
import threading

from gr_slpisac.radio.timing import to_samples

# Far more than can pass before a message comes, and than a calibration sends.
_REMEMBERED_BURSTS = 8192
# Whole seconds and their fraction, as in UHD's messages.
TimeSpec = tuple[int, float]


class BurstLedger:
    """Bursts go by their start in samples. One thread enters them, and another brings the messages.

    Args:
        burst_length: Samples in each burst.
        sample_rate_hz: The device's rate.
    """

    def __init__(self, burst_length: int, sample_rate_hz: float) -> None:
        self._length = burst_length
        self._rate_hz = sample_rate_hz
        self._lock = threading.Lock()
        self._starts: list[int] = []
        # For each channel, the time up to which the bursts that start are accounted for.
        self._accounted_until: dict[int, int] = {}
        self._late: set[int] = set()
        self._underflowed: set[int] = set()
        self.newest_late: int | None = None
        # Bursts that were late, ran dry, or both.
        self.spoilt_bursts = 0

    def enter(self, start: int) -> None:
        """A burst has been handed over. They come in the order of their times."""
        with self._lock:
            self._starts.append(start)
            if len(self._starts) > 2 * _REMEMBERED_BURSTS:
                del self._starts[:_REMEMBERED_BURSTS]
                self._late.intersection_update(self._starts)
                self._underflowed.intersection_update(self._starts)

    def note_acknowledged(self, channel: int, time: TimeSpec) -> None:
        """A burst ended then. Filters delay that a little, perhaps past the start of the next."""
        with self._lock:
            self._account(channel, to_samples(*time, self._rate_hz) - self._length // 2)

    def note_late(self, channel: int, time: TimeSpec) -> int:
        """A late packet was noticed then. Returns how many more bursts are now known to be late."""
        noticed = to_samples(*time, self._rate_hz)
        with self._lock:
            first = bisect.bisect_right(self._starts, self._accounted_until.get(channel, -1))
            due = self._starts[first : bisect.bisect_right(self._starts, noticed)]
            new = set(due) - self._late
            self._late |= new
            self.spoilt_bursts += len(new - self._underflowed)
            if new:
                self.newest_late = max(*new, self.newest_late or 0)
            if due:
                self._account(channel, due[-1])
        return len(new)

    def note_underflow(self, time: TimeSpec) -> int:
        """A channel ran dry then. Returns 1 if that is news of its burst, and else 0."""
        with self._lock:
            begun = bisect.bisect_right(self._starts, to_samples(*time, self._rate_hz))
            if not begun or self._starts[begun - 1] in self._underflowed:
                return 0
            self._underflowed.add(self._starts[begun - 1])
            if self._starts[begun - 1] not in self._late:
                self.spoilt_bursts += 1
        return 1

    def _account(self, channel: int, until: int) -> None:
        self._accounted_until[channel] = max(until, self._accounted_until.get(channel, until))

    def is_spoilt(self, start: int) -> bool:
        """Whether this burst is known not to have gone out whole."""
        return start in self._late or start in self._underflowed

    @property
    def is_settled(self) -> bool:
        """Whether the newest burst has been heard of."""
        with self._lock:
            return not self._starts or any(until >= self._starts[-1] for until in self._accounted_until.values())
