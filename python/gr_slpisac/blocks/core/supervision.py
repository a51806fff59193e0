"""Keeping Python blocks alive, and ending a flowgraph when one of them fails.

Left alone, GNU Radio logs a block's exception and hangs, and it holds no reference to a Python block.
"""

import gc
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from gr_slpisac.blocks.core.exit_status import exit_as_failed
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.errors import BlockError, SlpIsacError

_CONNECT_DEPTH = 4
_POLL_S, _LONGEST_LOCK_S = 0.01, 0.2
_ownerless_blocks: set[Any] = set()
_supervised: dict[int, list[BlockError]] = {}


def keep_alive(block: Any, caller: FrameType | None) -> None:
    """Make `block` live as long as the top block whose `connect` is calling it."""
    for _ in range(_CONNECT_DEPTH):
        if caller is None:
            break
        owner = caller.f_locals.get("self")
        if isinstance(owner, gr.top_block):
            vars(owner).setdefault("_slpisac_blocks", set()).add(block)
            return
        if isinstance(owner, gr.hier_block2):
            break
        caller = caller.f_back
    # A hierarchical block's Python side may be collected while its C++ side runs, so it cannot own us.
    _ownerless_blocks.add(block)


def report_failure(block: Any, cause: BaseException) -> None:
    """Stop the flowgraph that holds `block`, and see to it that someone learns why."""
    expected = isinstance(cause, SlpIsacError)
    failure = BlockError(f"{block.name()}: {cause if expected else repr(cause)}")
    failure.__cause__ = cause
    flowgraphs = _flowgraphs_holding(block)
    watchers = [_supervised[id(flowgraph)] for flowgraph in flowgraphs if id(flowgraph) in _supervised]
    for failures in watchers:
        failures.append(failure)
    if not watchers:
        if not expected:
            traceback.print_exception(cause)
        print(f"error: {failure}", file=sys.stderr, flush=True)
        exit_as_failed()
        _quit_qt()
    for flowgraph in flowgraphs:
        # stop() takes the lock that start() holds, and a block can fail while it starts.
        threading.Thread(target=flowgraph.stop, daemon=True).start()


def blocks_beside(block: Any) -> list[Any]:
    """Our blocks in the flowgraph that holds `block`. It searches the heap, so it is slow."""
    return [each for flowgraph in _flowgraphs_holding(block) for each in vars(flowgraph).get("_slpisac_blocks", ())]


def _flowgraphs_holding(block: Any) -> list[Any]:
    # A block cannot ask for its flowgraph. Searching the heap is slow, so only rare events pay for it.
    flowgraphs = [item for item in gc.get_objects() if issubclass(type(item), gr.top_block) and "_impl" in vars(item)]
    owners = [item for item in flowgraphs if block in vars(item).get("_slpisac_blocks", ())]
    return owners or [item for item in flowgraphs if block.identifier() in item.edge_list() + item.msg_edge_list()]


def _quit_qt() -> None:
    core = sys.modules.get("PyQt5.QtCore")
    application = core and core.QCoreApplication.instance()
    if core and application:
        core.QMetaObject.invokeMethod(application, "quit", core.Qt.QueuedConnection)


@contextmanager
def running(flowgraph: Any, timeout_s: float | None = None) -> Iterator[threading.Event]:
    """Run a flowgraph for the length of a `with` block; the event is set once it has ended.

    On leaving, the flowgraph is stopped and a block's failure is raised as `BlockError`.

    Args:
        flowgraph: A `gr.top_block` that has not been started.
        timeout_s: Running for longer stops the flowgraph, and is a `BlockError` too. None is no limit.
    """
    failures = _supervised[id(flowgraph)] = []
    ended, leaving = threading.Event(), threading.Event()

    def wait() -> None:
        _until_ending(list(vars(flowgraph).get("_slpisac_blocks", ())), leaving, failures)
        gr.top_block_wait_unlocked(flowgraph._impl)
        ended.set()

    def watch() -> None:
        if not ended.wait(timeout_s):
            failures.append(BlockError(f"the flowgraph was still running after {timeout_s:g} s"))
            flowgraph.stop()

    threads = [threading.Thread(target=target, daemon=True) for target in (wait, watch)]
    try:
        flowgraph.start()
        for thread in threads:
            thread.start()
        yield ended
    finally:
        with _endings_postponed(), _interrupts_held():
            for block in vars(flowgraph).get("_slpisac_blocks", ()):
                block.stopping.set()
            flowgraph.stop()
            leaving.set()
            for thread in threads:
                if thread.ident:
                    thread.join()
            del _supervised[id(flowgraph)]
    if failures:
        raise failures[0]


def _until_ending(blocks: list[Any], leaving: threading.Event, failures: list[BlockError]) -> None:
    """GNU Radio can crash if wait() and unlock() join a thread at once, so wait() is not called while blocks run."""
    idle_s = 0.0
    while blocks and not (failures or any(block.has_finished for block in blocks) or leaving.wait(_POLL_S)):
        idle_s = 0.0 if any(block.is_running for block in blocks) else idle_s + _POLL_S
        if idle_s > _LONGEST_LOCK_S:
            return


@contextmanager
def _interrupts_held() -> Iterator[None]:
    # The interpreter aborts if it exits while block threads still run, so a second Ctrl-C must wait.
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main_thread else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


@contextmanager
def _endings_postponed() -> Iterator[None]:
    """Blocks write their files as they stop, and a terminal that closes sends its signal more than once."""
    received: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    endings = (signal.SIGHUP, signal.SIGTERM) if in_main_thread else ()
    fatal = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, lambda arrived, _: received.append(arrived))
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def run_flowgraph(flowgraph: Any, timeout_s: float | None = None) -> None:
    """Like `flowgraph.run()`, but a block's failure is raised as `BlockError`, and Ctrl-C is raised too.

    Args:
        flowgraph: A `gr.top_block` that has not been started.
        timeout_s: Running for longer stops the flowgraph, and is a `BlockError` too. None is no limit.
    """
    with running(flowgraph, timeout_s) as ended:
        while not ended.wait(0.1):
            pass
