"""Keeping warnings back, safely in threads.

`warnings.catch_warnings` saves and restores all of the process's filters, so two threads that
overlap in it can leave one's filters in place for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mvi_cvx._errors import ConvergenceWarning

_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence `warn_unsolved` in this thread, for callers that report failures in their own way."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn_unsolved(message: str, stacklevel: int = 2) -> None:
    """`stacklevel` counts from the caller, as it does for `warnings.warn`."""
    if not _QUIET.get():
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
