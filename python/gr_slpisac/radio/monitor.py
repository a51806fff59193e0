"""The Radio Monitor block."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.messages import to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.radio.ledger import BurstLedger, TimeSpec
from gr_slpisac.radio.scheduler import BurstScheduler

_ASYNC_MSGS = pmt.intern("async_msgs")
_EVENT_CODE = pmt.intern("event_code")
_CHANNEL = pmt.intern("channel")
_TIME_SPEC = pmt.intern("time_spec")
_OVERFLOWS = pmt.intern("overflows")
# Each of gr-uhd's event codes, and the count that it belongs to.
_COUNT_OF_CODE = {
    "time_error": "late",
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "seq_error": "sequence_errors",
    "seq_error_in_burst": "sequence_errors",
}
_STATUS_PERIOD_S = 0.5
# gr-uhd polls for messages, and may sleep for 0.1 s in between. The rest is for a busy host.
_LONGEST_LAG_S = 1.0
_POLL_S = 0.01


@dataclass(frozen=True)
class _Message:
    """One of gr-uhd's. A sink's has `codes`, and a source's `overflows`."""

    codes: list[str]
    channel: int
    time: TimeSpec | None
    overflows: int


class RadioMonitor(Block):
    """Counts late bursts, underflows, sequence errors and overflows. A burst counts once, whatever UHD says of it.

    - Message input: `async_msgs`, from a USRP sink and source.
    - Message output: `status`, the counts, twice a second.

    Args:
        watched: Blocks whose counts go into `status` too: a Burst Scheduler and an Echo Aligner, or a function that
            returns them. The scheduler is also told of late bursts. Without one, late bursts in a row count as one.
    """

    def __init__(self, watched: Sequence[Any] | Callable[[], Sequence[Any]] = ()) -> None:
        super().__init__("Radio Monitor")
        self._watched = watched
        self._status_port = self.add_message_output("status")
        self._thread: threading.Thread | None = None
        self.on_message("async_msgs", self._count, _decoded)
        self.on_reset()

    def on_reset(self) -> None:
        self.counts = dict.fromkeys([*_COUNT_OF_CODE.values(), "overflows"], 0)
        # For events that no ledger places: each (count, channel)'s own tally, and the channels that are late now.
        self._tallies = Counter[tuple[str, int]]()
        self._late_channels: set[int] = set()

    def _blocks(self) -> Sequence[Any]:
        return self._watched() if callable(self._watched) else self._watched

    def _ledger(self) -> BurstLedger | None:
        return next((block.ledger for block in self._blocks() if isinstance(block, BurstScheduler)), None)

    def summary(self) -> dict[str, Any]:
        """The counts so far, with those of the watched blocks: what `status` gives."""
        self._count_left_over()
        watched = {key: value for block in self._blocks() for key, value in block.summary().items()}
        # A source reports overflows late, or never; the gaps that they leave are sure.
        overflows = max(self.counts["overflows"], watched.get("receive_gaps", 0))
        return {**watched, **self.counts, "overflows": overflows}

    def wait_for_last_burst(self) -> None:
        """After a flowgraph has run to its end, wait for what the device still has to say of its bursts."""
        ledger = self._ledger()
        give_up_s = time.monotonic() + _LONGEST_LAG_S
        self._count_left_over()
        while ledger and not ledger.is_settled and time.monotonic() < give_up_s:
            time.sleep(_POLL_S)
            self._count_left_over()

    def _count_left_over(self) -> None:
        """This block ends with the sink, which is a whole lead before the last burst is due."""
        while not self.is_running and self.nmsgs(_ASYNC_MSGS):
            with self.tolerating("the async_msgs message is ignored"):
                self._count(_decoded(self.delete_head_nowait(_ASYNC_MSGS)))

    def on_start(self) -> None:
        if self.has_subscribers(self._status_port):
            self._thread = threading.Thread(target=self._guarded, args=(None, self._publish), daemon=True)
            self._thread.start()

    def on_stop(self) -> None:
        if self._thread:
            self._thread.join()

    def _publish(self) -> None:
        while not self.stopping.wait(_STATUS_PERIOD_S):
            self.message_port_pub(self._status_port, to_message(self.summary()))

    def _count(self, message: _Message) -> None:
        self.counts["overflows"] += message.overflows
        ledger = self._ledger()
        for name in {_COUNT_OF_CODE[code] for code in message.codes if code in _COUNT_OF_CODE}:
            new = self._new_events(name, message, ledger)
            self.counts[name] += new
            if name == "late":
                self._tell_of_late(new)
        if "burst_ack" in message.codes:
            self._late_channels.discard(message.channel)
            if ledger and message.time:
                ledger.note_acknowledged(message.channel, message.time)

    def _new_events(self, name: str, message: _Message, ledger: BurstLedger | None) -> int:
        """How much this message adds to one count."""
        if ledger and message.time and name == "late":
            return ledger.note_late(message.channel, message.time)
        if ledger and message.time and name == "underflows":
            return ledger.note_underflow(message.time)
        if name == "late":
            if message.channel in self._late_channels:
                return 0
            self._late_channels.add(message.channel)
        # All channels report one event, so the count is that of the channel with the most.
        self._tallies[name, message.channel] += 1
        return max(self._tallies[name, message.channel] - self.counts[name], 0)

    def _tell_of_late(self, bursts: int) -> None:
        for _ in range(bursts):
            for block in self._blocks():
                if hasattr(block, "note_late"):
                    block.note_late()


def _decoded(message: Any) -> _Message:
    fields = pmt.cdr(message)
    codes = pmt.dict_ref(fields, _EVENT_CODE, pmt.PMT_NIL)
    time_spec = pmt.dict_ref(fields, _TIME_SPEC, pmt.PMT_NIL)
    return _Message(
        codes=[pmt.symbol_to_string(pmt.nth(index, codes)) for index in range(pmt.length(codes))],
        channel=_whole_number(fields, _CHANNEL),
        time=None if pmt.is_null(time_spec) else (pmt.to_long(pmt.car(time_spec)), pmt.to_double(pmt.cdr(time_spec))),
        overflows=_whole_number(fields, _OVERFLOWS),
    )


def _whole_number(fields: Any, key: Any) -> int:
    value = pmt.dict_ref(fields, key, pmt.PMT_NIL)
    return 0 if pmt.is_null(value) else pmt.to_uint64(value)
