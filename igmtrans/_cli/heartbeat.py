"""A sign of life from steps that have no sightlines to count, such as setting up."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any, TextIO

SILENCE = 12.0  # seconds; longer than the gap between a log's lines of progress


class _Watched:
    """A stream that remembers when it was last written to."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.last_write, self.is_mid_line = time.monotonic(), False

    def write(self, text: str) -> int:
        if text:
            self.last_write, self.is_mid_line = time.monotonic(), text[-1] != "\n"
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def heartbeat(show: bool | None) -> Iterator[None]:
    """Break any long silence on stderr; with `show` None, only on a terminal."""
    if show is None:
        show = bool(sys.stderr and sys.stderr.isatty())
    if not show:
        yield
        return
    stream: Any = _Watched(sys.stderr)
    start, done = time.monotonic(), threading.Event()

    def watch() -> None:
        while not done.wait(SILENCE / 10):
            now = time.monotonic()
            if now - stream.last_write >= SILENCE:
                fresh = "\n" if stream.is_mid_line else ""
                stream.write(f"{fresh}still working after {now - start:.0f} s\n")
                stream.flush()

    thread = threading.Thread(target=watch, daemon=True)
    with redirect_stderr(stream):
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
