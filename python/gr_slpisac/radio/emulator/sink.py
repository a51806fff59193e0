"""The stand-in for gr-uhd's sink."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.errors import InputError
from gr_slpisac.radio.emulator.async_messages import event_messages
from gr_slpisac.radio.emulator.controls import TimedFrontEnd
from gr_slpisac.radio.emulator.transmit_core import TransmitCore
from gr_slpisac.radio.timing import BURST_LENGTH, TX_TIME, tagged_time

# The most that the emulated clock moves at one look.
_FULL_FIFO_WAIT_S = 0.002
# A call that begins this soon after the last has not waited for its input.
_AT_ONCE_S = 0.001


@dataclass(frozen=True)
class _Queued:
    """A burst that the device has not played to its `end` yet."""

    end: int
    length: int


class EmulatedSink(TimedFrontEnd, Block):
    """Takes bursts with a length tag and `tx_time` on input 0. Each late packet is dropped and reported.

    It takes no more than the device's FIFO holds. For a rehearsal, `late_bursts` and `underflow_bursts` hold the
    numbers of bursts that are to fail on purpose, and `observer` is called with each burst's number, time and length.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        Block.__init__(self, "Emulated USRP Sink", [np.complex64] * device.config.num_antennas)
        TimedFrontEnd.__init__(self, device, "tx")
        self._async_port = self.add_message_output("async_msgs")
        self.late_bursts: set[int] = set()
        self.underflow_bursts: set[int] = set()
        self.observer: Callable[[int, int, int], None] | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self.bursts = 0
        self.dropped_samples = 0
        self._core = TransmitCore(self._limits)

    def on_start(self) -> None:
        # The burst that is coming in: its time, its (antennas, samples) pieces so far, and the samples that it lacks.
        self._time = 0
        self._pieces: list[Array] = []
        self._remaining = 0
        self._queued: list[_Queued] = []
        # Samples of the input that have been worked out, but not yet consumed.
        self._taken = 0
        # Device times: when the last call began and ended, and by when this call's new samples had surely come.
        self._called_at = 0
        self._left_at = 0
        self._arrival = 0

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        # Bursts are worked out as soon as they show, so that the emulator's own slowness makes none late.
        # They leave the host's buffer only as the FIFO has room.
        self._note_call()
        self._device.is_working = True
        try:
            self._take_input(inputs)
        finally:
            self._device.is_working = False
        self._left_at = self._now()
        count = self._samples_that_fit(self._left_at)
        self.consume_each(count)
        self._taken -= count
        if not count and not self.stopping.wait(_FULL_FIFO_WAIT_S):
            self._called_at = self._device.look_at_clock()
            self._left_at = self._called_at
        return 0

    def _now(self) -> int:
        return self._device.now if self._device.clock_waits else self._device.look_at_clock()

    def _note_call(self) -> None:
        """What shows right after a call may have come at any time during it."""
        now = self._now()
        follows_at_once = now - self._left_at < _AT_ONCE_S * self._device.rate
        self._arrival = self._called_at if follows_at_once else now
        self._called_at = now

    def _samples_that_fit(self, now: int) -> int:
        """Of those taken, how many the FIFO has had room for by now."""
        self._queued = [burst for burst in self._queued if burst.end > now]
        unplayed = sum(min(burst.length, burst.end - now) for burst in self._queued)
        excess = unplayed - self._limits.fifo_samples
        if excess <= 0:
            return self._taken
        incomplete = sum(piece.shape[1] for piece in self._pieces)
        return max(self._taken - excess - incomplete, 0)

    def _new_tags(self, key: Any, count: int) -> dict[int, Any]:
        first = self.nitems_read(0)
        tags = self.get_tags_in_range(0, first + self._taken, first + count, key)
        return {tag.offset - first: tag.value for tag in tags}

    def _take_input(self, inputs: list[Array]) -> None:
        count = min(map(len, inputs))
        lengths = self._new_tags(BURST_LENGTH, count)
        times = self._new_tags(TX_TIME, count)
        while self._taken < count and not self.stopping.is_set():
            if self._taken in lengths:
                self._begin_burst(lengths.pop(self._taken), times.get(self._taken))
            end = min([count, *lengths])
            if self._remaining:
                end = min(end, self._taken + self._remaining)
            self._take_piece([stream[self._taken : end] for stream in inputs])
            self._taken = end

    def _begin_burst(self, length: Any, stamp: Any) -> None:
        self._pieces = []
        self._remaining = _read_tag(BURST_LENGTH, length, pmt.to_long)
        if stamp is None:
            # Without a time of its own, a burst gets the end of the one before, and is late.
            self._time = self._core.busy_until
        else:
            self._time = _read_tag(TX_TIME, stamp, lambda value: tagged_time(value, self._device.rate))

    def _take_piece(self, streams: list[Array]) -> None:
        if not self._remaining:
            self.dropped_samples += len(streams[0])
            warnings.warn("Emulated USRP Sink: tag gap; samples outside a tagged burst are dropped", stacklevel=1)
            return
        self._pieces.append(np.array(streams))
        self._remaining -= len(streams[0])
        if self._remaining:
            return
        burst = np.concatenate(self._pieces, axis=1) if len(self._pieces) > 1 else self._pieces[0]
        self._pieces = []
        self._send(burst)

    def _send(self, burst: Array) -> None:
        device = self._device
        number = self.bursts
        length = burst.shape[1]
        dry_at = length // 2 if number in self.underflow_bursts else device.draw_underflow(length)
        if self.observer:
            self.observer(number, self._time, length)
        self.bursts += 1
        device.newest_burst_time = self._time

        arrival = device.now if device.clock_waits else self._arrival
        if number in self.late_bursts:
            arrival = max(arrival, self._time + 1)
        outcome = self._core.take(self._time, length, arrival, self._ticks_per_sample())
        for noticed in outcome.noticed:
            self._report("time_error", noticed)
        if outcome.lost == length:
            device.listen_for(self._time, length)
            return
        burst[:, : outcome.lost] = 0
        if dry_at is not None:
            burst[:, dry_at:] = 0
            self._report("underflow", self._time + dry_at)
        self._queued.append(_Queued(self._time + length, length))
        device.transmit(self._time, burst, number, is_whole=not outcome.lost and dry_at is None)
        self._report("burst_ack", self._time + length)

    def _report(self, code: str, time_samples: int) -> None:
        for message in event_messages(code, time_samples, self._device.rate, self._device.config.num_antennas):
            self.message_port_pub(self._async_port, message)


def _read_tag(key: Any, value: Any, read: Callable[[Any], int]) -> int:
    try:
        return read(value)
    except (ValueError, RuntimeError, IndexError) as error:
        raise InputError(f"the {key} tag has the wrong PMT type: {value}") from error
