"""A model's verdict on a point."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.as_written.evaluator import Evaluator, Measured, Shortfall
from mvi_cvx._cvxpy.as_written.nudge import nudge
from mvi_cvx._cvxpy.as_written.taped import Taped
from mvi_cvx._cvxpy.as_written.violations import Violations
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.structure import free_entries
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves_among, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array, Indices

#: How far inside the domain each round of a nudge aims, relative to the argument's terms.
_MARGINS = (0.0, *(EPSILON * 4.0 ** np.arange(8)))
# From this many parts a tape is much the quicker, and it costs about this many evaluations.
_MANY_PARTS, _TAPE_COST = 100, 4


class Evaluation(NamedTuple):
    #: g and the size of its terms. Both are NaN if g has no formula, as for a support function.
    g: float
    g_size: float
    #: For each constraint, its worst entry's violation relative to that entry's terms, and which.
    violations: Array
    entries: Indices
    #: The entries of the equalities and inequalities, end to end: what is zero or at least zero.
    slacks: Measured
    #: A term whose domain the point misses by more than tol, as text.
    outside: str | None
    #: Whether every term has a finite value at the point itself.
    finite: bool


class AsWritten:
    def __init__(
        self, layout: VariableLayout, g: cp.Expression | None, constraints: Sequence[cp.Constraint]
    ) -> None:
        self._layout, self._count = layout, len(constraints)
        of_g = [] if g is None else [g]
        self._parts = walk([*layout.variables, *constraints, *of_g])
        #: The constraints, and then those that are part of an indicator or of a partial minimum.
        given = set(map(id, constraints))
        inner = [p for p in self._parts if isinstance(p, cp.Constraint) and id(p) not in given]
        #: With nothing else declared, a user's prox is all that keeps the variables' attributes.
        self._attributes = {} if constraints or of_g else _attributes(layout)
        self._constraints = [*constraints, *inner, *(each for each, _ in self._attributes.values())]
        self._violations = Violations(self._constraints)
        self._outputs = [*self._violations.expressions, *of_g]
        self._evaluator = Evaluator(self._outputs)
        self._everything = VariableLayout(leaves_among(self._parts).variables)
        self._evaluations = 0
        self._taped: Taped | None = None

    def at(
        self, x: Array, auxiliary: dict[int, Array], tol: float, scale: Array | None = None
    ) -> Evaluation:
        """The model at x, and at the auxiliary variables' values by id.

        Each entry of x counts among the terms with at least the size `scale`. A term whose argument
        is just outside its domain is taken at the edge.
        """
        point = self._point(x, auxiliary, scale)
        with np.errstate(all="ignore"):
            if self._taped is not None and (outputs := self._taped.at(point)) is not None:
                found = self._verdict(outputs, [], tol)
                if (found.violations <= tol).all():
                    return found
            known, shortfalls = self._evaluator.at(self._variables(point), tol)
            found = self._verdict(_end_to_end(self._outputs, known), shortfalls, tol)
        self._evaluations += 1
        if self._evaluations == _TAPE_COST and len(self._parts) >= _MANY_PARTS:
            with suppress(ModelError):  # Some atoms have no rule for a tape.
                lower = Lowering(input_nodes(self._everything))
                self._taped = Taped(list(map(lower, self._outputs)), self._everything.size)
        return found

    def into_domain(
        self, x: Array, auxiliary: dict[int, Array], reach: Array | float
    ) -> tuple[Array, dict[int, Array]]:
        """The point, with x moved by at most `reach` so that every term is finite.

        It comes back as it was if there is no need, or no such move is found.
        """
        if self._limited is None:
            return x, auxiliary
        point = self._point(x, auxiliary, None)
        # A ModelError means that an argument has no derivative to follow.
        with np.errstate(all="ignore"), suppress(ModelError):
            if self._taped is not None and self._taped.at(point) is not None:
                return x, auxiliary
            for margin in _MARGINS:
                variables = self._variables(point)
                undefined = [s for s in self._limited.at(variables, EPSILON)[1] if not s.finite]
                if not undefined and margin:
                    return point.value[: x.size], {key: variables[key].value for key in auxiliary}
                if not undefined:
                    break
                step = nudge(self._everything, point.value, undefined, margin)
                point = point._replace(value=point.value + step)
                if not (np.abs(point.value[: x.size] - x) <= reach).all():
                    break
        return x, auxiliary

    @cached_property
    def _limited(self) -> Evaluator | None:
        """An evaluator of only those atoms that are not defined everywhere."""
        atoms = self._evaluator.limited_atoms()
        return Evaluator(atoms) if atoms else None

    def _point(self, x: Array, auxiliary: dict[int, Array], scale: Array | None) -> Measured:
        """x and the auxiliary variables end to end. One that is not given is NaN."""
        others = self._everything.variables[len(self._layout.variables) :]
        values = [np.ravel(auxiliary.get(v.id, np.full(v.size, np.nan))) for v in others]
        # Their units are unknown, so each is measured by its largest entry. Where it vanishes that
        # is rounding, so it also gets the lower bound that x has.
        least = 0.0 if scale is None else np.max(scale)
        sizes = [np.full(value.size, np.maximum(np.abs(value).max(), least)) for value in values]
        own = np.abs(x) if scale is None else np.maximum(np.abs(x), scale)
        return Measured(np.concatenate([x, *values]), np.concatenate([own, *sizes]))

    def _variables(self, point: Measured) -> dict[int, Measured]:
        """Those that have a value, by id."""
        layout, own = self._everything, self._layout.size
        return {
            variable.id: Measured(*(part[where].reshape(variable.shape) for part in point))
            for variable, where in zip(layout.variables, layout.slices, strict=True)
            if where.start < own or not np.isnan(point.value[where.start])
        }

    def _verdict(self, outputs: Measured, shortfalls: list[Shortfall], tol: float) -> Evaluation:
        worst, entries, slacks = self._violations.of(outputs)
        count, has_g = self._count, len(self._outputs) > len(self._violations.expressions)
        missed = [(each.error, each.atom) for each in shortfalls]
        missed += zip(worst[count:], self._constraints[count:], strict=True)
        g, size = (float(part[-1]) if has_g else 0.0 for part in outputs)
        return Evaluation(
            g if size >= 0 else np.nan,
            size if size >= 0 else np.nan,
            worst[:count],
            entries[:count],
            slacks,
            next((self._name(part) for error, part in missed if error > tol), None),
            all(each.finite for each in shortfalls),
        )

    def _name(self, part: Any) -> str:
        if id(part) in self._attributes:
            return f"{self._attributes[id(part)][1].name()}, which its attributes give"
        return describe(part)


def _attributes(layout: VariableLayout) -> dict[int, tuple[cp.Constraint, cp.Variable]]:
    """The constraints that the variables' attributes stand for, by `id()`, with their variables."""
    found: dict[int, tuple[cp.Constraint, cp.Variable]] = {}
    for variable in layout.variables:
        limits, free = list(variable.domain), free_entries(variable)
        if free.max() + 1 < variable.size:
            flat = cp.reshape(variable, variable.size, order="C")
            _, first, label = np.unique(free, return_index=True, return_inverse=True)
            limits.append(flat == cp.multiply(free >= 0, flat[first[label]]))
        found |= {id(limit): (limit, variable) for limit in limits}
    return found


def _end_to_end(expressions: list[Any], known: dict[int, Measured | None]) -> Measured:
    """An expression that has no formula gets the value 0 and the size -inf."""
    values, sizes = [np.empty(0)], [np.empty(0)]
    for expression in expressions:
        found = known[id(expression)]
        value, size = found or (np.zeros(expression.size), np.full(expression.size, -np.inf))
        values.append(dense(value).ravel())
        sizes.append(dense(size).ravel())
    return Measured(np.concatenate(values), np.concatenate(sizes))
