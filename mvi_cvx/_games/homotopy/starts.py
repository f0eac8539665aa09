"""Where paths begin: points inside the box, with the sizes that the entries may grow to."""

from collections.abc import Iterator
from itertools import count, product
from typing import NamedTuple

import numpy as np

from mvi_cvx._games.homotopy.complementarity import Complementarity
from mvi_cvx._linalg.least_squares import LeastNorm
from mvi_cvx._linalg.pivoted import explicit
from mvi_cvx._types import Array

# The distances from the bounds that are tried, in turn, until F is defined.
_DEPTHS = 10.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -5, 5, -7, 7])
# A given start is moved this share of its size away from the bounds.
_MARGIN = 1e-2
# The damping of the Newton step that shows how far the entries have to go.
_DAMPING = 0.1
# The standard deviations of the logarithm of a random start: by entry, and for all together.
_SCATTER, _COMMON_SCATTER = 1.0, 2.0


class Start(NamedTuple):
    z: Array
    units: Array
    #: The barrier's first weight, relative to the terms of each row.
    barrier: float = 1.0
    #: The pull towards z, relative to the barrier. A weak one lets the path reach far.
    pull: float = 1e-2


def starts(problem: Complementarity, given: Array | None, seed: int = 0) -> Iterator[Start]:
    """Without end. `given` holds the first entries; a seed skips the starts that are not random."""
    if given is not None and (near := near_given(problem, given)):
        yield near
    if not seed and (plain := _defined(problem, np.ones(problem.size))):
        yield _widened(problem, plain)
        yield plain
    rng = np.random.default_rng(seed)
    for number in count():
        sizes = _SCATTER * rng.normal(size=problem.size) + _COMMON_SCATTER * rng.normal()
        signs = rng.choice([-1.0, 1.0], problem.size) if number % 3 == 2 else 1.0
        if not (start := _defined(problem, np.exp(sizes), signs=signs)):
            return
        yield start._replace(pull=1.0) if number % 2 else _widened(problem, start)


def near_given(problem: Complementarity, given: Array) -> Start | None:
    """A start whose path stays near the given entries for as long as it can."""
    start = _defined(problem, np.ones(problem.size), given)
    return start and start._replace(barrier=_MARGIN, pull=1 / _MARGIN)


def rescaled(problem: Complementarity, reached: Array) -> Start | None:
    """A start of the sizes that an earlier path had reached."""
    depths = np.abs(reached - np.clip(0.0, problem.low, problem.high))
    for where in problem.slices:
        depths[where] = depths[where].max() or 1.0
    return _defined(problem, depths)


def _defined(
    problem: Complementarity, depths: Array, given: Array | None = None, signs: Array | float = 1.0
) -> Start | None:
    """At about those depths, but no more than half way across the box."""
    low, high = problem.low, problem.high
    is_state = np.zeros(problem.size, dtype=bool)
    is_state[problem.state_entries] = True
    # A stock, say, may have to be far larger than what is taken from it.
    pairs = sorted(product(_DEPTHS, repeat=2), key=lambda pair: np.abs(np.log(pair)).sum())
    for factor, of_states in pairs if is_state.any() else zip(_DEPTHS, _DEPTHS, strict=True):
        factors = np.where(is_state, of_states, factor)
        units = np.where(low < high, np.minimum(factors * depths, (high - low) / 2), 1.0)
        z = np.clip(signs * units, low + units * (low < high), high - units * (low < high))
        if given is not None:
            known = np.flatnonzero(np.isfinite(given))
            units[known] = np.maximum(
                np.abs(given[known]), _MARGIN * (np.abs(given[known]).max(initial=0.0) or 1.0)
            )
            margins = _MARGIN * min(factor, 1.0) * np.minimum(units, high - low)
            z[known] = np.clip(given[known], (low + margins)[known], (high - margins)[known])
        for point in (problem.with_settled_states(z), z):
            if np.isfinite(problem.value(point)).all():
                return Start(
                    point, np.where(problem.state_rows, np.maximum(np.abs(point), units), units)
                )
    return None


def _widened(problem: Complementarity, start: Start) -> Start:
    """As in Mehrotra's start: an interior path shrinks entries far faster than it grows them."""
    z, units = start.z, start.units
    is_open = np.isinf(problem.high - problem.low) & ~problem.state_rows
    sizes, every = units * (is_open | problem.state_rows), np.ones(len(z), dtype=bool)
    try:
        step = LeastNorm(explicit(problem.jacobian(z)), every, sizes, _DAMPING)
    except np.linalg.LinAlgError:
        return start
    reach = is_open * np.abs(step.solve(problem.value(z)))
    wider = z + reach * (1.0 * np.isfinite(problem.low) - np.isfinite(problem.high))
    return Start(wider, units + reach) if np.isfinite(problem.value(wider)).all() else start
