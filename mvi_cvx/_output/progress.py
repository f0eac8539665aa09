"""A progress bar that shows only on a terminal."""

import sys
import time
from typing import Self

# With its label and percentage the bar fits a narrow terminal.
_WIDTH = 30
# Drawing more often would slow down a sweep of quick solves.
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """Use as a context manager, and call `update` with the finished fraction."""

    def __init__(self, label: str, enabled: bool = True) -> None:
        self._label = label
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty()
        self._drawn_at = float("-inf")

    def __enter__(self) -> Self:
        self.update(0.0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._enabled:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def update(self, fraction: float) -> None:
        if not self._enabled or time.monotonic() - self._drawn_at < _REDRAW_SECONDS:
            return
        self._drawn_at = time.monotonic()
        bar = ("#" * round(fraction * _WIDTH)).ljust(_WIDTH, ".")
        print(f"\r{self._label} [{bar}] {fraction:4.0%}", end="", file=sys.stderr, flush=True)
