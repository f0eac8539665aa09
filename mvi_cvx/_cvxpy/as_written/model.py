"""A model's verdict on a point, and the nudge that undoes a step out of its domain."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.as_written.domains import limits
from mvi_cvx._cvxpy.as_written.evaluator import Evaluator, Measured, Shortfall
from mvi_cvx._cvxpy.as_written.violations import slack_of, violations_of
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.structure import free_entries
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import kind_of, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._types import Array, Indices

_EPS = np.finfo(float).eps
#: How far inside the domain each round of a nudge aims, relative to the argument's terms.
_MARGINS = (0.0, *(_EPS * 4.0 ** np.arange(8)))


class Evaluation(NamedTuple):
    #: g and the size of its terms. Both are NaN if g has no formula, as for a support function.
    g: float
    g_size: float
    #: For each constraint, its worst entry's violation relative to that entry's terms, and which.
    violations: Array
    entries: Indices
    #: For each equality and inequality that has a formula: what is zero or at least zero.
    slacks: list[Measured | None]
    #: A term whose domain the point misses by more than tol, as text.
    outside: str | None
    #: Whether every term has a finite value at the point itself.
    finite: bool


class AsWritten:
    def __init__(
        self, layout: Layout, g: cp.Expression | None, constraints: Sequence[cp.Constraint]
    ) -> None:
        self._layout, self._g, self._constraints = layout, g, constraints
        self._roots = [arg for constraint in constraints for arg in constraint.args]
        self._roots += [] if g is None else [g]
        self._evaluator = Evaluator(self._roots)

    def at(
        self, x: Array, auxiliary: dict[int, Array], tol: float, scale: Array | None = None
    ) -> Evaluation:
        """The model at x, and at the auxiliary variables' values by id.

        Each entry of x counts among the terms with at least the size `scale`. A term whose argument
        is just outside its domain is taken at the edge.
        """
        with np.errstate(all="ignore"):
            known, shortfalls = self._evaluator.at(self._variables(x, auxiliary, scale), tol)
            violations, slacks = [], []
            for constraint in (*self._constraints, *self._evaluator.implied):
                args: Any = [known[id(arg)] for arg in constraint.args]
                stated = constraint.size and all(arg is not None for arg in args)
                slacks.append(slack_of(constraint, args) if stated else None)
                violations.append(violations_of(constraint, args) if stated else np.zeros(1))
        entries = np.array([each.argmax() for each in violations], dtype=np.intp)
        worst = np.array([each[i] for each, i in zip(violations, entries, strict=True)])
        count = len(self._constraints)
        missed = [(each.error, each.atom) for each in shortfalls]
        missed += zip(worst[count:], self._evaluator.implied, strict=True)
        g = Measured(0.0, 0.0) if self._g is None else known[id(self._g)] or (np.nan, np.nan)
        return Evaluation(
            np.asarray(dense(g[0])).item(),
            np.asarray(dense(g[1])).item(),
            worst[:count],
            entries[:count],
            slacks[:count],
            next((describe(part) for error, part in missed if error > tol), None),
            all(each.finite for each in shortfalls),
        )

    def into_domain(
        self, x: Array, auxiliary: dict[int, Array], reach: Array | float
    ) -> tuple[Array, dict[int, Array]]:
        """The point, with x moved by at most `reach` so that every term is finite.

        It comes back as it was if there is no need, or no such move is found.
        """
        if self._limited is None:
            return x, auxiliary
        moved, others = x, auxiliary
        with np.errstate(all="ignore"):
            for margin in _MARGINS:
                shortfalls = self._limited.at(self._variables(moved, others, None), _EPS)[1]
                undefined = [each for each in shortfalls if not each.finite]
                if not undefined:
                    return moved, others
                try:
                    moved, others = self._nudged(moved, others, undefined, margin)
                except ModelError:  # An argument has no derivative to follow.
                    break
                if not (np.abs(moved - x) <= reach).all():
                    break
        return x, auxiliary

    @cached_property
    def _limited(self) -> Evaluator | None:
        """An evaluator of only those atoms that are not defined everywhere."""
        atoms = [part for part in walk(self._roots) if any(limits(part, kind_of(type(part))))]
        return Evaluator(atoms) if atoms else None

    @cached_property
    def _everything(self) -> Layout:
        return Layout([*self._layout.variables, *self._layout.others_in(self._roots)])

    def _variables(
        self, x: Array, auxiliary: dict[int, Array], scale: Array | None
    ) -> dict[int, Measured]:
        layout, sizes = self._layout, np.abs(x) if scale is None else np.maximum(np.abs(x), scale)
        # The auxiliary variables' units are unknown, so each is measured by its largest entry.
        found = {
            key: Measured(np.asarray(value), np.full(np.shape(value), np.abs(value).max()))
            for key, value in auxiliary.items()
        }
        for variable, where, shape in zip(
            layout.variables, layout.slices, layout.shapes, strict=True
        ):
            found[variable.id] = Measured(x[where].reshape(shape), sizes[where].reshape(shape))
        return found

    def _nudged(
        self, x: Array, auxiliary: dict[int, Array], undefined: list[Shortfall], margin: float
    ) -> tuple[Array, dict[int, Array]]:
        """The mean of the least moves that would each mend one entry of an argument."""
        layout = self._everything
        others = layout.variables[len(self._layout.variables) :]
        point = np.concatenate(
            [x, *(np.ravel(auxiliary.get(v.id, np.zeros(v.size))) for v in others)]
        )
        arguments = CompiledMap([each.atom.args[each.limit.place] for each in undefined], layout)
        wanted = np.concatenate(
            [
                s.limit.shortfall(s.argument.value, margin * s.argument.size).ravel()
                for s in undefined
            ]
        )
        rows = np.flatnonzero(wanted)
        slopes = sp.csr_array(arguments.jacobian(point))[rows]
        # Entries move in proportion to their size, so that exact zeros stay where they can.
        sizes = np.abs(point) / (np.abs(point).max() or 1.0)
        stuck = slopes.power(2) @ sizes == 0
        moves = slopes.multiply(sizes) + slopes.multiply(stuck[:, None])
        moves = sp.csr_array(moves.multiply(1 / slopes.multiply(moves).sum(axis=1)[:, None]))
        moves.eliminate_zeros()
        step = moves.T @ wanted[rows] / np.maximum(np.bincount(moves.indices, None, point.size), 1)
        for variable, where in zip(layout.variables, layout.slices, strict=True):
            entries = free_entries(variable)
            shared = np.bincount(entries + 1, step[where]) / np.maximum(np.bincount(entries + 1), 1)
            point[where] += np.where(entries < 0, 0.0, shared[entries + 1])
        values = layout.split(point)[len(self._layout.variables) :]
        moved = {v.id: value for v, value in zip(others, values, strict=True) if v.id in auxiliary}
        return point[: x.size], auxiliary | moved
