"""Warnings: pointing them at the user's line, and keeping them back, safely in threads.

`warnings.catch_warnings` saves and restores all of the process's filters, so two threads that
overlap in it can leave one's filters in place for good.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mvi_cvx._errors import ConvergenceWarning

_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    """Silence `warn_unsolved` in this thread, for callers that report failures in their own way.

    A solve calls the user's functions under `quietly(False)`. They may solve other models, whose
    failures nobody else would report.
    """
    token = _QUIET.set(quiet)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn_unsolved(message: str) -> None:
    if not _QUIET.get():
        warn(message, ConvergenceWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mvi_cvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
