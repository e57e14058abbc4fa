"""Tasks run in order, here or on workers, and the line that shows their progress."""

import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

from . import _checks

Result = TypeVar("Result")

# How many workers an executor is taken to have, unless the user says.
_CLUSTER = 32

# Seconds before a run counts as long, and shows its progress.
_LONG_RUN = 2.0
# Seconds between lines of progress. A log gets fewer, since it cannot redraw one.
_REDRAW, _LOG = 0.2, 10.0

_LOST_WORKER = (
    "A worker stopped without finishing its task: it was killed, perhaps for lack of "
    "memory, or could not start, as when a script's work is not under "
    "if __name__ == '__main__'. Run again with a new executor; a run that is saved to "
    "a folder keeps its finished chunks."
)
_PATIENCE = 2.0  # seconds between checks that the pool is alive
_ADVICE = (
    "Define your own classes and functions at the top level of a module that the "
    "workers can import, not in a notebook or inside a function; or use threads."
)


class Runner:
    """Where tasks run, from a user's ``workers`` and ``executor``."""

    def __init__(self, workers: int | None, executor: Any) -> None:
        self.is_local = executor is None
        self.is_dask = type(executor).__module__.startswith("distributed.")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {executor!r:.60}."
            )
        self._executor = executor
        if workers is None:
            self.workers = 1 if executor is None else _CLUSTER
        elif isinstance(workers, int) and workers == -1:
            self.workers = _cores()
        else:
            self.workers = _checks.count(workers, "workers (-1 for every core)")

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """Yield ``function(*task)`` for each task, with only a few under way."""
        if self._executor is None and self.workers == 1:
            yield from (function(*task) for task in tasks)
            return
        pending: deque[Future[Result]] = deque()
        with ExitStack() as stack:
            executor, result_of = self._executor, _result
            if executor is None:
                executor = stack.enter_context(ThreadPoolExecutor(self.workers))
            elif isinstance(executor, ProcessPoolExecutor):
                executor = stack.enter_context(GuardedPool(executor))
                result_of = executor.result
            try:
                for task in tasks:
                    pending.append(executor.submit(function, *task))
                    if len(pending) > 2 * self.workers:
                        yield result_of(pending.popleft())
                while pending:
                    yield result_of(pending.popleft())
            except UnimportableError:
                raise
            except BrokenExecutor as error:
                # A breaking pool can hang on a task that is cancelled meanwhile.
                pending.clear()
                raise type(error)(_LOST_WORKER) from error
            finally:
                for future in pending:
                    future.cancel()


def _result(future: Future[Result]) -> Result:
    return future.result()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class GuardedPool:
    """A user's process pool for one run, used so that losing a worker is never a hang.

    A worker that is killed while it sends a long result leaves the pool waiting for the
    rest for ever. So results come back in files, and only a path goes through the pipe.
    """

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool, self._numbers = pool, count()

    def __enter__(self) -> Self:
        self._folder = TemporaryDirectory(
            prefix="igmtrans-", ignore_cleanup_errors=True
        )
        return self

    def __exit__(self, *error: object) -> None:
        self._folder.cleanup()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a task, whose value `result` returns."""
        # Packed here, because a worker that fails to unpack a task itself just exits.
        try:
            task = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            error.args = (f"The task cannot be sent to a process: {error}. {_ADVICE}",)
            raise
        file = Path(self._folder.name, str(next(self._numbers)))
        return self._pool.submit(_run, task, file)

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task, and return its value."""
        while not wait([future], _PATIENCE).done and not future.cancelled():
            # A pool can lose a task as it breaks, but it then refuses any other.
            self._pool.submit(int)
        sent = future.result()
        if not isinstance(sent, Path):
            return sent
        with sent.open("rb") as stream:
            value = pickle.load(stream)
        sent.unlink()
        return value


class UnimportableError(BrokenProcessPool):
    """A task needs a class or function that its worker cannot find."""


def _run(task: bytes, file: Path) -> Any:
    try:
        function, arguments = pickle.loads(task)
    except (AttributeError, ImportError) as error:
        raise UnimportableError(
            f"A worker cannot load the task: {error}. {_ADVICE}"
        ) from error
    value = function(*arguments)
    try:
        with file.open("wb") as stream:
            pickle.dump(value, stream, pickle.HIGHEST_PROTOCOL)
    except OSError:  # no room for temporary files, so the pipe has to serve
        return value
    return file


class Progress:
    """Count work on stderr; with `show` None, only where someone watches."""

    def __init__(
        self, total: int, show: bool | None, done: int = 0, what: str = "sightlines"
    ) -> None:
        self._what = what
        self._live = "ipykernel" in sys.modules or bool(
            sys.stderr and sys.stderr.isatty()
        )
        self._show = self._live if show is None else show
        self._total, self._first, self._done = total, done, done
        self._start = time.monotonic()
        self._next = self._start + (0 if show else _LONG_RUN)
        self._asked, self._shown = bool(show), False

    def advance(self, count: int) -> None:
        """Record `count` more."""
        self._done += count
        now = time.monotonic()
        finished = self._shown and self._done == self._total
        if not (self._show and count and (now >= self._next or finished)):
            return
        self._next = now + (_REDRAW if self._live else _LOG)
        pace = (now - self._start) / (self._done - self._first)
        self._write(f"{pace * (self._total - self._done):.0f} s left")

    def _write(self, outlook: str) -> None:
        self._shown = True
        text = (
            f"{self._done:,} of {self._total:,} {self._what} "
            f"({self._done * 100 // self._total}%), {outlook}"
        )
        sys.stderr.write(f"\r{text}    " if self._live else f"{text}\n")
        sys.stderr.flush()

    def __enter__(self) -> Self:
        # Setting up can take longer than any task.
        if self._asked and self._done < self._total:
            self._write("starting")
        return self

    def __exit__(self, *error: Any) -> None:
        if self._shown and self._live:
            sys.stderr.write("\n")
