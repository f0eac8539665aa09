"""The time limit of the running solve, for loops at any depth to check."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

_DEADLINE = ContextVar("deadline", default=inf)


class OutOfTime(BaseException):
    """Not an Exception, so that a user's method cannot swallow it."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    token = _DEADLINE.set(inf if seconds is None else time.perf_counter() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def time_left() -> float:
    """Raises `OutOfTime` if there is none."""
    left = _DEADLINE.get() - time.perf_counter()
    if left <= 0:
        raise OutOfTime
    return left
