"""Shows progress as lines, for a standard error that is a pipe or a log, where a bar cannot be redrawn."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

SECONDS_BETWEEN_LINES = 30.0


def is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


def _print_line(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class ProgressLines:
    """Takes the place of a bar. It says nothing of work that is over within the `delay`."""

    def __init__(self, task: str, total: int | None, unit: str, delay: float) -> None:
        self._task = task
        self._suffix = unit if total is None else f" of {total:,}{unit}"
        self._next_line_at = time.monotonic() + delay
        self.n = 0
        """The work that is done, under the name that a bar has for it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        self.n += count
        if time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + SECONDS_BETWEEN_LINES
            _print_line(f"{self._task}: {self.n:,}{self._suffix}")


class Stages:
    """Announces the stages of a command, with the time at which each begins."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown
        self._started = time.monotonic()

    def begin(self, stage: str) -> None:
        if self._is_shown:
            _print_line(f"[{time.monotonic() - self._started:.0f} s] {stage}")

    @contextmanager
    def if_long(self, stage: str, delay: float = 2.0) -> Iterator[None]:
        """Announce a stage only if it lasts. If it fails at once, its error is then the only line."""
        timer = threading.Timer(delay, self.begin, [stage])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
