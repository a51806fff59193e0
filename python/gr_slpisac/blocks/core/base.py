"""The base of every block. It keeps the contract of docs/architecture.md once, for all of them."""

import functools
import itertools
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import threadpoolctl

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.buffers import buffer_views
from gr_slpisac.blocks.core.inbox import EVERY, Inbox
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.blocks.core.stopping import StopRequest
from gr_slpisac.blocks.core.supervision import keep_alive, report_failure
from gr_slpisac.errors import DesignCancelled
from gr_slpisac.one_core import HELPER_THREAD

WORK_DONE, WORK_CALLED_PRODUCE = -1, -2
_LARGE_BLOCK_BYTES = 24 << 20
_SYSTEM = pmt.intern("system")
# What a wrong value, or a message of the wrong form, raises on its way through NumPy and PMT.
_BAD_VALUE = (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError)
_started: "weakref.WeakValueDictionary[str, Block]" = weakref.WeakValueDictionary()

Setter = TypeVar("Setter", bound=Callable[..., None])


def python_thread_ids() -> list[int]:
    """The native ids of this module's threads: each running block's that `may_share_core`, and their helpers'."""
    of_blocks = [block._thread_id for block in list(_started.values()) if block.is_running and block.may_share_core]
    helpers = [thread for thread in threading.enumerate() if thread.name == HELPER_THREAD]
    return of_blocks + [thread.native_id for thread in helpers if thread.native_id]


def patient_thread_ids() -> list[int]:
    """Those among them of the blocks that `can_wait`."""
    running = [block for block in list(_started.values()) if block.is_running]
    return [block._thread_id for block in running if block.may_share_core and block.can_wait]


def live_parameter(name: str) -> property:
    """An attribute that calls `set_<name>` when assigned, which is how an Embedded Python Block is tuned."""
    return property(lambda block: block.get_live(name), lambda block, value: getattr(block, f"set_{name}")(value))


def keeps_old_value(setter: Setter) -> Setter:
    """Makes a block's setter warn about a bad value. An exception in a Qt slot would abort the process."""

    @functools.wraps(setter)
    def tolerant(block: "Block", *arguments: Any, **keywords: Any) -> None:
        with block.tolerating("the old value is kept"):
            setter(block, *arguments, **keywords)

    return cast(Setter, tolerant)


@functools.cache
def _prepare_process() -> None:
    """Never call this from a block's thread: it walks the loaded libraries, and deadlocks with an import."""
    # Each block has a thread already, and its matrices are small: BLAS threads would only spin.
    threadpoolctl.threadpool_limits(1, "blas")
    # Once glibc has freed a block this large it keeps smaller ones, and a batch no longer faults its pages in.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


class Block(gr.basic_block):
    """A general block that cannot hang its flowgraph or be collected while connected.

    Subclasses override `needs`, `run`, `on_start` and `on_stop` in place of GNU Radio's `forecast`,
    `general_work`, `start` and `stop`, keep the state of a run in `on_reset`, and take messages through
    `on_message`. An exception in any of them stops the flowgraph with its message. Tags do not pass unless a
    subclass copies them.

    Args:
        name: The block's name in warnings and errors.
        in_sig: A NumPy dtype, or (dtype, vector length), for each stream input; None for no inputs.
        out_sig: The same for the stream outputs.
    """

    def __init__(self, name: str, in_sig: Any = None, out_sig: Any = None) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=in_sig, out_sig=out_sig)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.failed = False
        # The processor time of this block's thread so far, with what GNU Radio's scheduler spends in it.
        self.cpu_s = 0.0
        # Set when the flowgraph is being stopped or locked, so that long work can end early.
        self.stopping = StopRequest()
        # Whether the latest start was an unlock(), which carries on with the same run.
        self.is_resuming = False
        # Whether it has a thread now, and whether that ended by itself and not by a stop() or a lock().
        self.is_running = self.has_finished = False
        self._run_detail: Any = None
        self._thread_id = 0
        self._inboxes: list[Inbox] = []
        self._message_outputs: list[Any] = []

    @property
    def messages_dropped(self) -> int:
        """Messages of this run that were dropped because too many waited."""
        return sum(inbox.dropped for inbox in self._inboxes)

    @property
    def may_share_core(self) -> bool:
        """Whether a Burst Scheduler may keep this block's thread on one core with the others."""
        return True

    @property
    def can_wait(self) -> bool:
        """Whether its work may be put off by some milliseconds, for a frame that is precoded late."""
        return False

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        """Items that each input must hold before `run` is called.

        Args:
            noutput_items: Items that the scheduler wants on each output.
            ninputs: The number of connected inputs, and of entries to return.
        """
        return [1] * ninputs

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        """Consume input explicitly, and return the items written to each output or `WORK_DONE`.

        Args:
            inputs: The waiting items of each connected input: (items,), or (items, vector length).
            outputs: The free part of each connected output's buffer, with the same axes.
        """
        raise NotImplementedError

    def on_reset(self) -> None:
        """Set the state of a run to its beginning, and keep the settings.

        It is called before each start but the first, so a subclass calls it from its constructor too.
        """

    def on_start(self) -> None:
        """Open what the block needs while it runs, and forget parts of frames: the buffers are empty now.

        After `unlock()`, `is_resuming` is set.
        """

    def on_stop(self) -> None:
        """Close what `on_start` opened. `lock()` calls it too, and so does a start that failed."""

    def get_live(self, name: str) -> Any:
        """The present value of a `live_parameter`.

        Args:
            name: The parameter's name.
        """
        return getattr(self, f"_{name}")

    def fail(self, cause: BaseException) -> None:
        """Stop the flowgraph because of `cause`. Any thread may call this.

        Args:
            cause: The exception to report. Only the first is reported.
        """
        if not self.failed:
            self.failed = True
            report_failure(self, cause)
        self.finish()

    def finish(self) -> None:
        """End this block as if its input had ended; the way for a block with message ports only."""
        self._post(_SYSTEM, pmt.cons(pmt.intern("done"), pmt.from_long(1)))

    @contextmanager
    def tolerating(self, consequence: str) -> Iterator[None]:
        """Turn a bad value inside the `with` block into a warning that ends in `consequence`.

        Args:
            consequence: What happens instead, such as "the old value is kept".
        """
        try:
            yield
        except _BAD_VALUE as error:
            warnings.warn(f"{self.name()}: {error}; {consequence}", stacklevel=1)

    def on_message(
        self,
        port: str,
        handler: Callable[[Any], None],
        decode: Callable[[Any], Any] | None = None,
        backlog: int = EVERY,
    ) -> None:
        """Add a message input.

        Args:
            port: The port's name.
            handler: Gets each message, or what `decode` makes of it.
            decode: Turns a PMT into a Python value. A message that it cannot read is ignored with a warning.
            backlog: When more messages than this wait, the oldest are dropped and counted.
        """

        def handle(message: Any) -> None:
            decoded = []
            with self.tolerating(f"the {port} message is ignored"):
                decoded.append(decode(message) if decode else message)
            if decoded:
                handler(*decoded)
            self.cpu_s = time.thread_time()

        self._inboxes.append(Inbox(self.gateway, port, handle, backlog))
        guarded = functools.partial(self._guarded, None, self._inboxes[-1].deliver)
        # The gateway finds a handler by its name on the block.
        guarded.__name__ = f"_handle_{port}"  # type: ignore[attr-defined]
        setattr(self, f"_handle_{port}", guarded)
        self.message_port_register_in(pmt.intern(port))
        self.set_msg_handler(pmt.intern(port), guarded)

    def add_message_output(self, port: str) -> Any:
        """Add a message output, and return its id for `message_port_pub`.

        Args:
            port: The port's name.
        """
        self._message_outputs.append(pmt.intern(port))
        self.message_port_register_out(self._message_outputs[-1])
        return self._message_outputs[-1]

    def has_subscribers(self, port_id: Any) -> bool:
        """Whether anything listens, so that costly messages are built only then.

        Args:
            port_id: What `add_message_output` returned.
        """
        return not pmt.is_null(self.message_subscribers(port_id))

    def _guarded(self, fallback: Any, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except BaseException as cause:
            self.fail(cause)
            return fallback

    def to_basic_block(self) -> Any:
        _prepare_process()
        keep_alive(self, sys._getframe(1))
        return self.gateway.to_basic_block()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return self._guarded([0] * ninputs, self.needs, noutput_items, ninputs)

    def handle_general_work(self, room: int, counts: list[int], inputs: list[Any], outputs: list[Any]) -> int:
        produced = self.general_work(
            buffer_views(inputs, self.in_sig().port_types(len(inputs)), counts),
            buffer_views(outputs, self.out_sig().port_types(len(outputs)), itertools.repeat(room)),
        )
        self.cpu_s = time.thread_time()
        return produced

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self.failed:
            return WORK_DONE
        return self._guarded(WORK_DONE, self._run_unless_cancelled, input_items, output_items)

    def _run_unless_cancelled(self, inputs: list[Array], outputs: list[Array]) -> int:
        try:
            return int(self.run(inputs, outputs))
        except DesignCancelled:
            # WORK_DONE would end the blocks downstream for good, though this may be only a lock().
            return 0

    def start(self) -> bool:
        self.failed, self.is_running, self.has_finished = False, True, False
        self.stopping.clear()
        self._guarded(None, self._begin_run)
        return True

    def _begin_run(self) -> None:
        _started[self.alias()] = self
        self._thread_id = threading.get_native_id()
        # GNU Radio calls start() for both, but only start() gives the block new buffers, and unlock() does not.
        previous, self._run_detail = self._run_detail, self.detail()
        self.is_resuming = previous is self._run_detail
        if previous is not None and not self.is_resuming:
            self._forget_run()
        self.on_start()

    def _forget_run(self) -> None:
        for inbox in self._inboxes:
            inbox.reset()
        for _ in range(self.nmsgs(_SYSTEM)):
            self.delete_head_nowait(_SYSTEM)
        self.on_reset()

    def stop(self) -> bool:
        self.stopping.set()
        self._guarded(None, self.on_stop)
        self._guarded(None, self._end_run)
        self.is_running, self.has_finished = False, self._run_detail is not None and self._run_detail.done()
        return True

    def _end_run(self) -> None:
        if self._run_detail is None:
            return
        # Blocks stop in any order, so this one may have sent more to one that had already stopped.
        for block in (self, *self._subscribers()):
            for inbox in block._inboxes:
                inbox.mark_left_over()
        # GNU Radio notes a buffer's size as its maximum, and at the next start a maximum overrides the minimum.
        for port in range(self._run_detail.noutputs()):
            if 0 < self.min_output_buffer(port) <= self.max_output_buffer(port):
                self.set_max_output_buffer(port, -1)

    def _subscribers(self) -> Iterator["Block"]:
        for port in self._message_outputs:
            targets = self.message_subscribers(port)
            aliases = (pmt.symbol_to_string(pmt.car(pmt.nth(index, targets))) for index in range(pmt.length(targets)))
            yield from filter(None, map(_started.get, aliases))
