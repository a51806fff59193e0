"""The Radio Monitor block."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.messages import to_message
from gr_slpisac.blocks.core.runtime import pmt

_EVENTS = {
    "time_error": "late",
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "seq_error": "sequence_errors",
    "seq_error_in_burst": "sequence_errors",
}
_STATUS_PERIOD_S = 0.5
_EVENT_CODE, _ACKNOWLEDGED = pmt.intern("event_code"), pmt.list1(pmt.intern("burst_ack"))


class RadioMonitor(Block):
    """Counts late bursts, underflows, sequence errors and overflows. An event that all channels report counts once.

    - Message input: `async_msgs`, from a USRP sink and source.
    - Message output: `status`, the counts, twice a second.

    Args:
        watched: Blocks whose counts go into `status` too: a Burst Scheduler and an Echo Aligner, or a function that
            returns them. The scheduler is also told of late bursts.
    """

    def __init__(self, watched: Sequence[Any] | Callable[[], Sequence[Any]] = ()) -> None:
        super().__init__("Radio Monitor")
        self._watched = watched
        self._status_port = self.add_message_output("status")
        self._thread: threading.Thread | None = None
        self.on_message("async_msgs", self._count, _event_of)
        self.on_reset()

    def on_reset(self) -> None:
        self.counts = dict.fromkeys([*_EVENTS.values(), "overflows"], 0)
        self._last_event: tuple[Any, ...] = ()

    def _blocks(self) -> Sequence[Any]:
        return self._watched() if callable(self._watched) else self._watched

    def summary(self) -> dict[str, Any]:
        """The counts so far, with those of the watched blocks: what `status` gives."""
        seen = {key: value for block in self._blocks() for key, value in block.summary().items()}
        # A source reports overflows late, or never; the gaps that they leave are sure.
        return {**seen, **self.counts, "overflows": max(self.counts["overflows"], seen.get("receive_gaps", 0))}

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

    def _count(self, event: tuple[int, list[str], Any]) -> None:
        overflows, names, time = event
        self.counts["overflows"] += overflows
        if event != self._last_event or time is None:
            for name in {_EVENTS[name] for name in names if name in _EVENTS}:
                self.counts[name] += 1
            for block in self._blocks() if "time_error" in names else ():
                if hasattr(block, "note_late"):
                    block.note_late()
        self._last_event = event


def _event_of(message: Any) -> tuple[int, list[str], Any]:
    """The overflows, the event codes and the time in one of UHD's messages."""
    fields = pmt.cdr(message)
    codes = pmt.dict_ref(fields, _EVENT_CODE, pmt.PMT_NIL)
    if pmt.equal(codes, _ACKNOWLEDGED):
        # Every burst has one, and it says nothing.
        return 0, [], None
    overflows, time = (pmt.dict_ref(fields, pmt.intern(name), pmt.PMT_NIL) for name in ("overflows", "time_spec"))
    names = [pmt.symbol_to_string(pmt.nth(index, codes)) for index in range(pmt.length(codes))]
    return (
        0 if pmt.is_null(overflows) else pmt.to_uint64(overflows),
        names,
        pmt.to_python(time),
    )
