"""The splitting's steps: one for each entry at the start, and a factor for each family later."""

from collections.abc import Callable

import numpy as np

from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.splitting.iterate import SplitIterate
from mvi_cvx._types import Array

# An equality's step against other rows'. It is then met almost exactly, and dependent rows
# still leave the linear system regular.
_EQUALITY = 1e-4
# The weight of an epoch's moves against the iterates' sizes, and of both against the old step.
_MOVES, _NEWS = 0.75, 0.75
# An epoch changes a step by at most the first. A change below the second is not worth a restart.
_MOST_CHANGE, _LEAST_CHANGE = 30.0, 1.7
# A step this far from |u| / |y| rounds away four digits of one of them.
_REACH = 1e4
# Families whose steps drift further apart make the linear system ill-conditioned.
_SPREAD = 1e6
# Auxiliary unknowns are seldom more rows than this away from x.
_LINKS = 4


class Balance:
    """Aims each family's step at the distance that u moves over the distance that ∂F(u) moves.

    That is the primal weight of PDLP (Applegate et al.). It has no units of its own to assume.
    """

    def __init__(self, splitting: Splitting, curvature: Array) -> None:
        """`curvature` is the diagonal of the linear part of T and g, on z."""
        self._families, width = splitting.families, splitting.width
        self._is_equality = np.append(np.zeros(width, dtype=bool), splitting.equalities)
        self._first = _first_steps(splitting, curvature)
        self._factors = np.ones(self._families.max() + 1)
        self._is_free = np.bincount(self._families, ~self._is_equality) > 0
        self._of_x = np.unique(self._families[: splitting.size])

    def steps(self) -> Array:
        equality = _EQUALITY * self._factors[self._is_free].min()
        return self._first * np.where(self._is_equality, equality, self._factors[self._families])

    @property
    def scale(self) -> float:
        """The largest factor on the steps of x."""
        return float(self._factors[self._of_x].max())

    def shorten(self, share: float) -> None:
        self._factors = share * self._factors

    def update(self, start: SplitIterate, end: SplitIterate, y: Array, headroom: float) -> bool:
        """Whether an epoch has changed the steps. Those of x grow by at most `headroom`."""
        old, u, subgradient = self._factors, end.u, end.subgradient_at_u
        primal, dual = self._norms(1 / self._first), self._norms(self._first)
        size, tiny = primal(u), np.finfo(float).tiny
        with np.errstate(all="ignore"):
            moves = primal(u - start.u) / dual(subgradient - start.subgradient_at_u)
            sizes = size / dual(subgradient)
            moves, sizes = (
                np.where(np.isnan(r), old, r).clip(tiny, 1 / tiny) for r in (moves, sizes)
            )
            aim = moves**_MOVES * sizes ** (1 - _MOVES)
            aim = np.fmax(aim, sizes / _REACH)
            aim = np.fmin(aim, np.where(size > 0, _REACH * size / dual(y), np.inf))
            new = old * ((aim / old) ** _NEWS).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        # Only a family that has moved both ways knows its scale.
        informed = (moves > tiny) & (moves < 1 / tiny) & self._is_free
        middle = np.exp(np.log(new[informed]).mean()) if informed.any() else old[self._of_x[0]]
        new = new.clip(middle / _SPREAD, middle * _SPREAD)
        new[self._of_x] = np.minimum(new[self._of_x], headroom * old[self._of_x])
        if np.abs(np.log(new / old)[self._is_free]).max() < np.log(_LEAST_CHANGE):
            return False
        self._factors = new
        return True

    def _norms(self, weights: Array) -> Callable[[Array], Array]:
        weights = weights * ~self._is_equality
        return lambda values: np.sqrt(np.bincount(self._families, weights * values**2))


def _first_steps(splitting: Splitting, curvature: Array) -> Array:
    """x's follow T. The rows of A carry those units on to the slacks and the other unknowns."""
    size, width, squares = splitting.size, splitting.width, splitting.A.power(2)
    curved = curvature[:size] > 0
    typical = curvature[:size][curved].mean() if curved.any() else 1.0
    steps = np.zeros(width)
    steps[:size] = 1 / np.where(curved, curvature[:size], typical)
    for _ in range(_LINKS if width > size else 0):
        inverse = curvature + squares.T @ _reciprocal(squares @ steps)
        steps = np.where(steps > 0, steps, _reciprocal(inverse))
    whole = np.append(np.where(steps > 0, steps, 1 / typical), np.ones(splitting.b.size))
    whole = splitting.admissible(whole)
    rows = squares @ whole[:width]
    # A row with no unknowns takes the step of its cone or norm.
    blocks, filled = splitting.row_blocks, rows > 0
    means = np.bincount(blocks, rows) / np.maximum(np.bincount(blocks, filled), 1)
    whole[width:] = np.where(filled, rows, np.where(means > 0, means, 1.0)[blocks])
    return splitting.admissible(whole)


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.size), where=values > 0)
