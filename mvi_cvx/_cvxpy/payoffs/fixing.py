"""Expressions with some variables replaced, or fixed at their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from mvi_cvx._cvxpy.numeric import atom_value, leaf_value
from mvi_cvx._cvxpy.payoffs.terms import Splitter, summed
from mvi_cvx._cvxpy.walk import leaves, walk
from mvi_cvx._types import Array


def replaced(root: Any, replacements: Mapping[int, cp.Expression]) -> Any:
    """An expression or a constraint with other things for the variables of the given ids."""
    new: dict[int, Any] = {}
    for part in walk([root], below=lambda part: part.args):
        if isinstance(part, cp.Variable):
            if part.id in replacements:
                new[id(part)] = replacements[part.id]
        elif any(id(arg) in new for arg in part.args):
            new[id(part)] = part.copy([new.get(id(arg), arg) for arg in part.args])
    return new.get(id(root), root)


def written_out(perspective: Any) -> cp.Expression:
    """s f(x / s), with all its variables among its arguments."""
    scale = perspective.args[0]
    scaled = {each.id: each / scale for each in leaves([perspective.f]).variables}
    return cp.multiply(scale, replaced(perspective.f, scaled))


class Values:
    """The values of expressions at a point, each computed once. `point` is by variable id."""

    def __init__(self, point: Mapping[int, Array]) -> None:
        self._point = point
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, expression: cp.Expression) -> Any:
        if id(expression) not in self._known:
            with np.errstate(all="ignore"):
                for part in walk([expression], self._known, lambda part: part.args):
                    self._known[id(part)] = part, self._value(part)
        return self._known[id(expression)][1]

    def _value(self, part: Any) -> Any:
        if isinstance(part, cp.Variable):
            return self._point[part.id]
        if not part.args:
            return leaf_value(part)
        if type(part) is cp.perspective:
            return self(written_out(part))
        return atom_value(part, [self._known[id(arg)][1] for arg in part.args])


class Fixing:
    """Expressions and constraints as they are while only the inputs `moving` move.

    The variables that move give way to their `standins`, by id. All else becomes a constant,
    whose sign CVXPY's rules can then use.
    """

    def __init__(
        self, splitter: Splitter, values: Values, moving: int, standins: Mapping[int, cp.Expression]
    ) -> None:
        self._splitter, self._values, self._moving = splitter, values, moving
        self._standins = standins
        self._fixed: dict[int, Any] = {}

    def __call__(self, root: Any) -> Any:
        if not self.moves(root):
            return self._constant(root)
        for part in walk([root], self._fixed, self._moving_args):
            self._fixed[id(part)] = self._fix(part)
        return self._fixed[id(root)]

    def moves(self, part: Any) -> bool:
        return bool(self._splitter.inputs(part) & self._moving)

    def _moving_args(self, part: Any) -> Sequence[Any]:
        return [arg for arg in part.args if self.moves(arg)]

    def _constant(self, part: cp.Expression) -> cp.Expression:
        splitter = self._splitter
        varies = splitter.inputs(part) or splitter.has_parameter(part)
        return (
            cp.Constant(self._values(part)) if varies or splitter.has_signed_power(part) else part
        )

    def _fix(self, part: Any) -> Any:
        if isinstance(part, cp.Variable):
            return self._standins[part.id]
        if type(part) is cp.perspective:
            return self(written_out(part))
        if type(part) is AddExpression:
            moving = [self._fixed[id(arg)] for arg in self._moving_args(part)]
            rest = [self._values(arg) for arg in part.args if not self.moves(arg)]
            return summed([*moving, cp.Constant(sum(rest))] if rest else moving)
        return part.copy(
            [self._fixed[id(arg)] if self.moves(arg) else self._constant(arg) for arg in part.args]
        )
