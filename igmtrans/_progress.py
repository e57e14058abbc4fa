"""A line of progress that works alike in terminals, notebooks and logs."""

import sys
import time
from typing import Any, Self

_PATIENCE = 2.0  # seconds before a run counts as long
# Seconds between lines. A log gets one now and then, since it cannot redraw one.
_REDRAW, _LOG = 0.2, 10.0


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
        self._next = self._start + (0 if show else _PATIENCE)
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
