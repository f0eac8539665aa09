"""A problem together with its known answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from mvi_cvx._problem import Problem
from mvi_cvx._types import Array, Multiplier, Point


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """A problem that is ready to solve, its known answer and its source.

    problem: the `Problem`.
    solution: a solution; the only one unless `outputs` was given.
    source: where the problem comes from.
    multipliers: those of `problem.constraints`, where they are published.
    data: the numbers that define the problem, for stating it another way.
    outputs: a function from a point to the quantities on which all solutions agree.

    >>> from mvi_cvx import problems
    >>> reference = problems.harker()
    >>> reference.solution, reference.error([5.0, 8.5])
    (array([5., 9.]), 0.5)
    """

    problem: Problem = field(repr=False)
    solution: Point
    source: str
    multipliers: tuple[Multiplier, ...] = ()
    data: Mapping[str, float | Array] = field(default_factory=dict, repr=False)
    outputs: Callable[[Point], Array] = field(default=np.asarray, repr=False)

    def error(self, point: Point) -> float:
        """The largest difference between the `outputs` of `point` and those of a solution."""
        found, known = self.outputs(point), self.outputs(self.solution)
        if np.shape(found) != np.shape(known):
            raise ValueError(f"The point has shape {np.shape(found)}, not {np.shape(known)}.")
        return float(np.max(np.abs(found - known)))


def require_size(n: object, least: int) -> None:
    if not isinstance(n, Integral) or int(n) < least:
        raise ValueError(f"n must be an integer of at least {least}, not {n!r}.")
