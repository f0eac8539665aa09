"""Keeping warnings back, safely in threads.

`warnings.catch_warnings` saves and restores all of the process's filters, so two threads that
overlap in it can leave one's filters in place for good.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from mvi_cvx._errors import ConvergenceWarning

_QUIET = ContextVar("quiet", default=False)
_OURS_OR_CVXPY = re.compile(r"(mvi_cvx|cvxpy)\.")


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


@contextmanager
def ignoring_advice(pattern: str) -> Iterator[None]:
    """Drop the warnings that CVXPY addresses to this package, if `pattern` occurs in them.

    The block takes out just the one filter that it put in, so blocks may end in any order.
    """
    entry = ("ignore", re.compile(f"(?is).*(?:{pattern})"), Warning, _OURS_OR_CVXPY, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # Another thread has reset the filters.
            filters.remove(entry)
