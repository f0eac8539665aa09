"""A method as the driver runs it: a source of candidates, with its limits."""

from collections.abc import Callable, Iterator
from math import inf, nan
from typing import NamedTuple

import numpy as np

from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods import Iterate, Method


class Schedule(NamedTuple):
    name: str
    candidates: Callable[[CountingOracle, Array], Iterator[Candidate]]
    #: The limit on the whole solve's iterations, unless the user sets one.
    max_iter: int = 100_000
    #: Iterations without progress that count as a stall.
    patience: int = 5_000
    #: The iterations after which this attempt gives way to the next. With such a budget it
    #: also gives way once its iterates are where T has underflowed, since they would stay there.
    budget: float = inf
    #: False if it finds starts of its own, so that T need not be defined at the solve's.
    reads_start: bool = True
    #: Gives the schedule of a further attempt, should this one end inconclusively.
    fallback: "Callable[[], Schedule | None] | None" = None


def schedule_for(method: Method) -> Schedule:
    name = method.name or type(method).__name__

    def candidates(oracle: CountingOracle, start: Array) -> Iterator[Candidate]:
        for item in method.iterate(oracle, start):
            x, step = (item.x, item.step) if isinstance(item, Iterate) else (item, nan)
            if np.shape(x) != start.shape:
                raise ValueError(
                    f"The method {name} must yield flat arrays of {start.size} entries."
                )
            yield Candidate(np.array(x, dtype=float), name, step, inside=oracle.came_from_prox(x))

    return Schedule(name, candidates)
