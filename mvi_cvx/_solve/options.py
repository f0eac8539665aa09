"""The options of a solve, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real

from mvi_cvx._progress import Progress


@dataclass(frozen=True)
class Options:
    tol: float
    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, Real) and 0 < self.tol < inf):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}.")
        count = self.max_iter
        whole = isinstance(count, Integral) or (isinstance(count, float) and count.is_integer())
        if count is not None and not (whole and count >= 0):
            raise ValueError(f"max_iter must be a whole number from 0 up, not {count!r}.")
        seconds = self.time_limit
        if seconds is not None and not (isinstance(seconds, Real) and seconds >= 0):
            raise ValueError(f"time_limit must be a number of seconds, not {seconds!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, not {self.callback!r}.")
