"""Tasks run in order, here, on threads, or on the user's executor."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack
from typing import Any, TypeVar

from . import _checks
from ._process_pool import GuardedPool, UnimportableError

Result = TypeVar("Result")

# How many workers an executor is taken to have, unless the user says.
_CLUSTER = 32

_LOST_WORKER = (
    "A worker stopped without finishing its task: it was killed, perhaps for lack of "
    "memory, or could not start, as when a script's work is not under "
    "if __name__ == '__main__'. Run again with a new executor; a run that is saved to "
    "a folder keeps its finished chunks."
)


class Runner:
    """Where tasks run, from a user's ``workers`` and ``executor``."""

    def __init__(self, workers: int | None, executor: Any) -> None:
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
