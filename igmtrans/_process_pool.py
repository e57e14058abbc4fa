"""Tasks on a `ProcessPoolExecutor`, run so that losing a worker is never a hang.

A worker that is killed while it sends a long result leaves the pool waiting for the
rest for ever. So results come back in files, and only a word goes through the pipe.
"""

import pickle
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

_PATIENCE = 2.0  # seconds between checks that the pool is alive
_ADVICE = (
    "Define your own classes and functions at the top level of a module that the "
    "workers can import, not in a notebook or inside a function; or use threads."
)


class GuardedPool:
    """A user's process pool, for the length of one run."""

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
