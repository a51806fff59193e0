"""Running many seeded trials: on local processes or a Dask cluster, with a progress bar, resumably."""

import contextlib
import functools
import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import threadpoolctl
from tqdm import tqdm

from gr_slpisac import checks
from gr_slpisac.errors import InputError, MissingDependencyError, SlpIsacError
from gr_slpisac.files import check_writable
from gr_slpisac.files.atomic import writing
from gr_slpisac.files.paths import user_path
from gr_slpisac.version import __version__

Results = Generator[tuple[int, Any], None, None]

_CONNECT_TIMEOUT_S = 10


@functools.cache
def _use_one_thread() -> None:
    # The order of a threaded sum depends on the machine, and so would the numbers.
    threadpoolctl.threadpool_limits(1)


def _die_with_parent() -> None:
    """A parent that is killed cannot end its workers, and they would wait for more trials for ever."""

    def watch(parent: Any) -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()


def _call(function: Callable[..., Any], index: int, arguments: dict[str, Any]) -> tuple[int, Any]:
    _use_one_thread()
    return index, function(**arguments)


class Runner:
    """Runs `function(**arguments)` for many arguments. A result depends on its arguments alone.

    Args:
        workers: The number of local processes; by default, one for each core.
        scheduler: The address of a Dask cluster to use instead. Its workers need gr-slpisac installed; a worker that
            dies costs only time.
        journal: A file to which each result is appended as JSON, and from which a later run takes it.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, journal: str | os.PathLike[str] | None = None
    ) -> None:
        self._workers = _cores() if workers is None else checks.whole("workers", workers, 1, 4096)
        self._scheduler, self._journal = scheduler, user_path(journal) if journal else None
        if self._journal:
            check_writable(self._journal)

    def map(
        self, function: Callable[..., Any], trials: Sequence[dict[str, Any]], label: str = "", alone: bool = False
    ) -> list[Any]:
        """Run the trials, and return their results in the same order.

        Args:
            function: One trial. Other processes must be able to import it.
            trials: Each trial's keyword arguments.
            label: The progress bar's.
            alone: Run them here one by one, so they can be timed.
        """
        keys = [_key(function, arguments) for arguments in trials] if self._journal else []
        recorded = self._read_journal()
        results = {index: recorded[key] for index, key in enumerate(keys) if key in recorded}
        todo = {index: arguments for index, arguments in enumerate(trials) if index not in results}
        run = (
            self._run_here
            if alone or (self._workers == 1 and not self._scheduler)
            else self._run_on_cluster
            if self._scheduler
            else self._run_on_pool
        )
        with contextlib.ExitStack() as stack:
            progress = stack.enter_context(
                tqdm(desc=label, total=len(trials), initial=len(results), disable=None, unit="trial")
            )
            if todo and self._journal:
                self._append(self._journal, "")
            for index, result in stack.enter_context(contextlib.closing(run(function, todo))) if todo else ():
                results[index] = result
                if self._journal:
                    # The line starts with its own break, in case an interruption cut the one before short.
                    line = json.dumps([keys[index], result])
                    self._append(self._journal, "\n" + line)
                    results[index] = json.loads(line)[1]
                progress.update()
        return [results[index] for index in range(len(trials))]

    @staticmethod
    def _append(journal: Path, text: str) -> None:
        with writing(journal):
            journal.parent.mkdir(parents=True, exist_ok=True)
            with journal.open("a", encoding="utf-8") as file:
                file.write(text)

    def _read_journal(self) -> dict[str, Any]:
        recorded = {}
        if self._journal and self._journal.exists():
            for line in self._journal.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):
                    key, result = json.loads(line)
                    recorded[key] = result
        return recorded

    def _run_here(self, function: Callable[..., Any], todo: dict[int, dict[str, Any]]) -> Results:
        with threadpoolctl.threadpool_limits(1):
            for index, arguments in todo.items():
                yield index, function(**arguments)

    def _run_on_pool(self, function: Callable[..., Any], todo: dict[int, dict[str, Any]]) -> Results:
        before = set(multiprocessing.active_children())
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(min(self._workers, len(todo)), context, _die_with_parent)
        try:
            # Workers inherit this, so Ctrl-C reaches the parent alone and prints no traceback for each.
            with _interrupts_blocked():
                futures = [pool.submit(_call, function, *trial) for trial in todo.items()]
            for future in as_completed(futures):
                yield future.result()
        except BrokenProcessPool as error:
            raise SlpIsacError("a worker process died, perhaps out of memory; run again to resume") from error
        finally:
            for worker in set(multiprocessing.active_children()) - before:
                worker.kill()
            pool.shutdown()

    def _run_on_cluster(self, function: Callable[..., Any], todo: dict[int, dict[str, Any]]) -> Results:
        try:
            import distributed
        except ImportError as error:
            raise MissingDependencyError("a cluster needs Dask: pip install distributed") from error
        try:
            client = distributed.Client(self._scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self._scheduler}") from error
        with client:
            # Bound into a function, the arguments are not taken apart and searched for Dask's own keys.
            futures = (client.submit(functools.partial(_call, function, *trial), pure=False) for trial in todo.items())
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _key(function: Callable[..., Any], arguments: dict[str, Any]) -> str:
    # Settings are frozen dataclasses, whose text states every value.
    return hashlib.sha256(repr((__version__, function.__qualname__, sorted(arguments.items()))).encode()).hexdigest()[
        :32
    ]
