"""The value of every part of some expressions, and the size of the terms that make it up.

The size of a sum is the sum of its terms' sizes. That of a nonlinear atom is its value's, plus
what the value gains, over tol, when each argument moves by tol times its own size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from mvi_cvx._cvxpy.atoms.domains import Limit
from mvi_cvx._cvxpy.atoms.rules import AtomRules
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.numeric import atom_value, constant_value, dense
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._types import Array, Matrix

#: The commonest atoms, whose own formulas need no care if their arguments are dense.
_PLAIN = frozenset({index, AddExpression, cp.multiply, MulExpression, Sum})
_DENSE = frozenset({np.ndarray, np.float64})


class Measured(NamedTuple):
    value: Matrix
    size: Matrix


class Shortfall(NamedTuple):
    """An argument that lies beyond a limit of its atom's domain."""

    atom: Any
    limit: Limit
    argument: Measured
    #: By how much, relative to the argument's terms.
    error: float
    #: Whether CVXPY's formula has a value there all the same.
    finite: bool


class Evaluator:
    """It holds nothing that changes, so threads may share one."""

    def __init__(self, roots: Sequence[Any]) -> None:
        #: What is known once and for all, and what must be computed at each point, in order.
        self._fixed: dict[int, Measured | None] = {}
        self._steps: list[tuple[Any, AtomRules, list[int], bool]] = []
        self._inner: dict[int, Evaluator] = {}
        varying: set[int] = set()
        changing: set[int] = set()
        for part in walk(roots):
            keys = [id(child) for child in children(part)]
            if not varying.isdisjoint(keys) or (not part.args and isinstance(part, cp.Variable)):
                varying.add(id(part))
                changing.add(id(part))
            elif not changing.isdisjoint(keys) or (not keys and isinstance(part, cp.Parameter)):
                changing.add(id(part))
        for part in walk(roots, below=lambda p: _operands(p) if id(p) in changing else ()):
            if id(part) not in changing:
                self._fixed[id(part)] = _data(constant_value(part))
                continue
            self._steps.append(
                (part, rules_of(part), list(map(id, _operands(part))), id(part) in varying)
            )
            if type(part) is cp.perspective:
                self._inner[id(part)] = Evaluator([part.f])
        self._varying = varying

    def at(
        self, variables: dict[int, Measured], tol: float
    ) -> tuple[dict[int, Measured | None], list[Shortfall]]:
        """Each part by its `id()`; None if it has no formula. `variables` are by CVXPY's id.

        An atom whose argument lies outside its domain is taken at the domain's edge.
        """
        known = dict(self._fixed)
        shortfalls: list[Shortfall] = []
        for part, rules, keys, varies in self._steps:
            args: Any = [known[key] for key in keys]
            result: Measured | None
            if type(part) is indicator:
                result = _data(np.zeros(()))
            elif not keys:
                result = variables.get(part.id) if varies else _data(constant_value(part))
            elif not all(args) or not rules.has_value:
                result = None
            elif type(part) is PartialProblem:
                result = args[0]
            elif not varies and type(part) is not Promote:  # abs() would fill its whole shape.
                result = _data(atom_value(part, [arg.value for arg in args]))
            elif rules.is_linear:
                result = _linear(part, args)
            elif type(part) is cp.perspective:
                result = self._perspective(part, args, tol)
            else:
                moving = [place for place, key in enumerate(keys) if key in self._varying]
                result = _nonlinear(part, rules, args, moving, tol, shortfalls)
            known[id(part)] = result
        return known, shortfalls

    def limited_atoms(self) -> list[cp.Expression]:
        """Those that are not defined everywhere."""
        return [part for part, rules, _, varies in self._steps if varies and rules.domain(part)]

    def _perspective(self, atom: Any, args: list[Measured], tol: float) -> Measured | None:
        scale = args[0].value.reshape(())
        if scale <= tol * max(arg.size.max() for arg in args):
            return None  # The limit at 0 has no formula, and near it rounding decides the value.
        scaled = {
            variable.id: Measured(arg.value / scale, arg.size / scale)
            for variable, arg in zip(atom.args[1:], args[1:], strict=True)
        }
        inner = self._inner[id(atom)].at(scaled, tol)[0][id(atom.f)]
        return inner and Measured(scale * inner.value, scale * inner.size)


def _operands(part: Any) -> Sequence[Any]:
    """The expressions whose values a part needs."""
    if type(part) is PartialProblem:
        return children(part)[:1]
    return () if type(part) is indicator else part.args


def _data(value: Matrix) -> Measured:
    return Measured(value, abs(value))


def _linear(atom: Any, args: list[Measured]) -> Measured:
    values, sizes = [arg.value for arg in args], [arg.size for arg in args]
    if type(atom) is NegExpression:
        return Measured(-values[0], sizes[0])
    if type(atom) in _PLAIN and _DENSE.issuperset(map(type, values)):
        return Measured(atom.numeric(values), atom.numeric(sizes))
    return Measured(atom_value(atom, values), atom_value(atom, sizes))


def _nonlinear(
    atom: Any,
    rules: AtomRules,
    args: list[Measured],
    moving: list[int],
    tol: float,
    shortfalls: list[Shortfall],
) -> Measured:
    if type(atom) is cp.QuadForm:
        x, size = map(dense, args[0])
        value = atom_value(atom, [x, args[1].value])
        return Measured(value, np.sum((np.abs(x) + tol * size) * (args[1].size @ size)))
    args = [Measured(*map(dense, arg)) for arg in args]
    values = [arg.value for arg in args]
    value = atom_value(atom, values)
    finite = bool(np.isfinite(value).all())
    for limit in rules.domain(atom):
        argument = args[limit.place]
        if limit.place in moving and np.isfinite(argument.value).all():
            values[limit.place] = limit.inside(argument.value)
            change = np.abs(values[limit.place] - argument.value)
            if change.any():
                size = argument.size.max() if limit.spectral else argument.size
                error = np.max((change - limit.clearance) / size, initial=0.0, where=size > 0)
                shortfalls.append(Shortfall(atom, limit, argument, float(error), finite))
                value = atom_value(atom, values)
    size = np.abs(value)
    # Two arguments may have slopes of opposite signs, as in kl_div; more are those of a maximum.
    for places in [moving] if len(moving) > 2 else [[place] for place in moving]:
        moved = list(values)
        for place in places:
            moved[place] = values[place] + tol * _direction(
                rules, place, values[place], args[place].size
            )
        size = size + np.abs(atom_value(atom, moved) - value) / tol
    return Measured(value, size)


def _direction(rules: AtomRules, place: int, value: Array, size: Array) -> Array:
    """A move of the argument's size that changes the atom, and does not leave its domain."""
    if place in rules.spectral:
        return size.max() * np.eye(value.shape[-1])
    return np.copysign(size, value) if rules.is_even and place == 0 else size
