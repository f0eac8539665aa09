"""The splitting's steps: a diagonal preconditioner at the start, and then adaptive primal weights.

Each entry of u has a first step. A family, a set of entries in the same units, then has one factor
on those, which after each epoch is aimed at |Δu| / |Δ∂F(u)| over that epoch. That is the primal
weight of PDLP (Applegate et al.), and it assumes nothing about units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvi_cvx._prox.closed_form.split.iterate import SplitIterate
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _BalanceSettings:
    """For each family, moves = |Δu| / |Δ∂F(u)| and sizes = |u| / |∂F(u)|.

    The norms are those of the first steps S: |u / √S| and |√S ∂F|.
    """

    #: An equality's factor is this * the least other one. It is then met almost exactly, and
    #: dependent rows still leave the linear system regular.
    equality_step: float = 1e-4
    moves_weight: float = 0.75  #: target = moves^this * sizes^(1 - this),
    #: kept between sizes / this and this * |u| / |y|, beyond which u or y loses digits.
    max_imbalance: float = 1e4
    max_change: float = 30.0  #: The new factor is the target, within this factor of the old,
    max_spread: float = 1e6  #: and within this factor of the families' geometric mean.
    min_change: float = 1.7  #: A change by less than this factor is not worth a restart.
    #: First steps are carried from x to auxiliary unknowns through so many rows.
    max_links: int = 4


_SETTINGS = _BalanceSettings()


class Balance:
    """The first steps, and each family's factor on them."""

    def __init__(self, splitting: Splitting, curvature: Array) -> None:
        """`curvature` is the diagonal of the linear part of T and g, on z."""
        self._families, width = splitting.families, splitting.width
        self._is_equality = np.append(np.zeros(width, dtype=bool), splitting.equalities)
        self._first = _first_steps(splitting, curvature)
        self._factors = np.ones(self._families.max() + 1)
        #: The families that are not all equalities, and those that hold entries of x.
        self._is_adapted = np.bincount(self._families, ~self._is_equality) > 0
        self._of_x = np.unique(self._families[: splitting.size])

    def steps(self) -> Array:
        equality = _SETTINGS.equality_step * self._factors[self._is_adapted].min()
        return self._first * np.where(self._is_equality, equality, self._factors[self._families])

    @property
    def scale(self) -> float:
        """The largest factor on the steps of x."""
        return float(self._factors[self._of_x].max())

    def shorten(self, factor: float) -> None:
        self._factors = factor * self._factors

    def update(self, start: SplitIterate, end: SplitIterate, y: Array, max_increase: float) -> bool:
        """Whether an epoch has changed the steps. Those of x grow by at most `max_increase`."""
        old, u, subgradient = self._factors, end.u, end.subgradient_at_u
        primal, dual = self._norms(1 / self._first), self._norms(self._first)
        size, tiny = primal(u), np.finfo(float).tiny
        with np.errstate(all="ignore"):
            moves = primal(u - start.u) / dual(subgradient - start.subgradient_at_u)
            sizes = size / dual(subgradient)
            moves, sizes = (
                np.where(np.isnan(r), old, r).clip(tiny, 1 / tiny) for r in (moves, sizes)
            )
            target = moves**_SETTINGS.moves_weight * sizes ** (1 - _SETTINGS.moves_weight)
            target = np.fmax(target, sizes / _SETTINGS.max_imbalance)
            target = np.fmin(
                target, np.where(size > 0, _SETTINGS.max_imbalance * size / dual(y), np.inf)
            )
            new = old * (target / old).clip(1 / _SETTINGS.max_change, _SETTINGS.max_change)
        # The ratio is defined only if both Δu and Δ∂F are nonzero.
        is_defined = (moves > tiny) & (moves < 1 / tiny) & self._is_adapted
        mean = np.exp(np.log(new[is_defined]).mean()) if is_defined.any() else old[self._of_x[0]]
        new = new.clip(mean / _SETTINGS.max_spread, mean * _SETTINGS.max_spread)
        new[self._of_x] = np.minimum(new[self._of_x], max_increase * old[self._of_x])
        if np.abs(np.log(new / old)[self._is_adapted]).max() < np.log(_SETTINGS.min_change):
            return False
        self._factors = new
        return True

    def _norms(self, weights: Array) -> Callable[[Array], Array]:
        weights = weights * ~self._is_equality
        return lambda values: np.sqrt(np.bincount(self._families, weights * values**2))


def _first_steps(splitting: Splitting, curvature: Array) -> Array:
    """Entry j of x has the step 1 / J_jj, and row i has step_i = Σ_j A_ij² step_j.

    An auxiliary unknown j has 1 / (its curvature + Σ_i A_ij² / step_i), from its rows that have a
    step.
    """
    size, width, squares = splitting.size, splitting.width, splitting.A.power(2)
    curved = curvature[:size] > 0
    typical = curvature[:size][curved].mean() if curved.any() else 1.0
    steps = np.zeros(width)
    steps[:size] = 1 / np.where(curved, curvature[:size], typical)
    for _ in range(_SETTINGS.max_links if width > size else 0):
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
