"""The base of every block. It closes the traps of GNU Radio's Python gateway once."""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import threadpoolctl

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.blocks.core.supervision import keep_alive, report_failure
from gr_slpisac.errors import DesignCancelled

WORK_DONE, WORK_CALLED_PRODUCE = -1, -2
_LARGE_BLOCK_BYTES = 24 << 20


def live_parameter(name: str) -> property:
    """An attribute that calls `set_<name>` when assigned, which is how an Embedded Python Block is tuned."""
    return property(lambda block: block.get_live(name), lambda block, value: getattr(block, f"set_{name}")(value))


@functools.cache
def _prepare_process() -> None:
    # Each block has a thread already, and its matrices are small: BLAS threads would only spin.
    threadpoolctl.threadpool_limits(1, "blas")
    # Once glibc has freed a block this large it keeps smaller ones, and a batch no longer faults its pages in.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


class Block(gr.basic_block):
    """A general block that cannot hang its flowgraph or be collected while connected.

    Subclasses override `needs`, `run`, `on_start` and `on_stop` in place of GNU Radio's `forecast`,
    `general_work`, `start` and `stop`, and take messages through `on_message`. An exception in any of them
    stops the flowgraph with its message. Tags do not pass unless a subclass copies them.
    """

    def __init__(self, name: str, in_sig: Any = None, out_sig: Any = None) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=in_sig, out_sig=out_sig)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.failed = False
        # Set when the flowgraph is being stopped, so that long work can end early.
        self.stopping = threading.Event()

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        """Items that each input must hold before `run` is called."""
        return [1] * ninputs

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        """Consume input explicitly, and return the items written to each output or `WORK_DONE`."""
        raise NotImplementedError

    def on_start(self) -> None:
        """Open what the block needs while it runs."""

    def on_stop(self) -> None:
        """Close what `on_start` opened. It is called even if `on_start` failed."""

    def get_live(self, name: str) -> Any:
        """The present value of a `live_parameter`."""
        return getattr(self, f"_{name}")

    def fail(self, cause: BaseException) -> None:
        """Stop the flowgraph because of `cause`. Any thread may call this."""
        if not self.failed:
            self.failed = True
            report_failure(self, cause)
        self.finish()

    def finish(self) -> None:
        """End this block as if its input had ended; the way for a block with message ports only."""
        self._post(pmt.intern("system"), pmt.cons(pmt.intern("done"), pmt.from_long(1)))

    def on_message(self, port: str, handler: Callable[[Any], None]) -> None:
        """Add a message input."""
        guarded = functools.partial(self._guarded, None, handler)
        # The gateway finds a handler by its name on the block.
        guarded.__name__ = f"_handle_{port}"  # type: ignore[attr-defined]
        setattr(self, f"_handle_{port}", guarded)
        self.message_port_register_in(pmt.intern(port))
        self.set_msg_handler(pmt.intern(port), guarded)

    def add_message_output(self, port: str) -> Any:
        """Add a message output, and return its id for `message_port_pub`."""
        port_id = pmt.intern(port)
        self.message_port_register_out(port_id)
        return port_id

    def has_subscribers(self, port_id: Any) -> bool:
        """Whether anything listens, so that costly messages are built only then."""
        return not pmt.is_null(self.message_subscribers(port_id))

    def _guarded(self, fallback: Any, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except DesignCancelled:
            return fallback
        except BaseException as cause:
            self.fail(cause)
            return fallback

    def to_basic_block(self) -> Any:
        keep_alive(self, sys._getframe(1))
        return self.gateway.to_basic_block()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return self._guarded([0] * ninputs, self.needs, noutput_items, ninputs)

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self.failed:
            return WORK_DONE
        return self._guarded(WORK_DONE, lambda: int(self.run(input_items, output_items)))

    def start(self) -> bool:
        self.failed = False
        self.stopping.clear()
        _prepare_process()
        self._guarded(None, self.on_start)
        return True

    def stop(self) -> bool:
        self.stopping.set()
        self._guarded(None, self.on_stop)
        return True
