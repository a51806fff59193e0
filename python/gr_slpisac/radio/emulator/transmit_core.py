"""What a USRP's FPGA does with timed bursts that come late."""

import math
from dataclasses import dataclass

from gr_slpisac.scenario.radio_models import RadioModel

# After a burst, the next time stamp is looked at so many master-clock ticks later.
_TURNAROUND_TICKS = 2
# A real one may give a thousand messages for a burst. Making so many in Python would hold up everything else.
_MOST_LATE_PACKETS = 32


@dataclass(frozen=True)
class Outcome:
    """How many samples a burst lost at its head, and the time at which each late packet was noticed."""

    lost: int = 0
    noticed: tuple[int, ...] = ()


class TransmitCore:
    """It takes bursts in order, drops each late packet, and goes on with the first that is still in time.

    All times are in samples.
    """

    def __init__(self, model: RadioModel) -> None:
        self._model = model
        # When it has played or dropped all that it was given.
        self.busy_until = 0

    def take(self, start: int, length: int, arrival: int, ticks_per_sample: int) -> Outcome:
        """A burst that is due at `start` reaches it at `arrival`."""
        ready = max(arrival, self.busy_until + math.ceil(_TURNAROUND_TICKS / ticks_per_sample))
        if ready <= start:
            self.busy_until = start + length
            return Outcome()
        if self._model.is_rfnoc:
            return self._drop_at_playing_speed(length, ready, ticks_per_sample)
        packet = self._model.packet_samples
        late_packets = math.ceil(min(ready - start, length) / packet)
        lost = min(late_packets * packet, length)
        self.busy_until = start + length if lost < length else ready
        return Outcome(lost, (ready,) * min(late_packets, _MOST_LATE_PACKETS))

    def _drop_at_playing_speed(self, length: int, ready: int, ticks_per_sample: int) -> Outcome:
        """So it never catches up within a burst. The interpolator has made several packets of each."""
        step = max(math.ceil(self._model.packet_samples / ticks_per_sample), math.ceil(length / _MOST_LATE_PACKETS))
        self.busy_until = ready + length
        return Outcome(length, tuple(range(ready, ready + length, step)))
