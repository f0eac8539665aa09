"""From convex expressions to affine nodes, with the cones that make them stand for the atoms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.form import Form, no_cones
from mvi_cvx._cvxpy.atoms.powers import squared
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.atoms.table import linear_rule, rules_of
from mvi_cvx._cvxpy.conic import constraints
from mvi_cvx._cvxpy.conic.constraints import Dual
from mvi_cvx._cvxpy.conic.variables import declare
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.numeric import atom_value
from mvi_cvx._types import Matrix


class ConicLowering(Lowering):
    def __init__(self, variables: dict[int, Node], form: Form) -> None:
        super().__init__(variables)
        self.form = form

    def rule(self, atom: cp.Expression) -> Rule:
        return linear_rule(atom) or _with_cones

    def read(self, expression: cp.Expression) -> Matrix:
        """The present value of data that decides which cones there are."""
        source = Source(expression)
        source.read()
        self.form.built_in += source.parameters
        return source.value

    def reformulated(self, atom: Any, symmetric: tuple[int, ...] = (), **data: Any) -> Node:
        """CVXPY's own reformulation of an atom, with some of its attributes replaced by `data`.

        The arguments at the places `symmetric` are held to be symmetric matrices.
        """
        # CVXPY sees plain variables, so it neither recurses into the arguments nor reads values.
        args = list(atom.args)
        for place, arg in enumerate(atom.args):
            if self.varies(arg):
                args[place] = cp.Variable(arg.shape, symmetric=place in symmetric)
                self.variables[args[place].id] = self(arg)
                if place in symmetric:
                    self.form.symmetric(self(arg), arg.shape[-1])
        twin = object.__new__(type(atom))
        vars(twin).update(vars(atom), args=args, **data)
        try:
            result, cones = CANON_METHODS[type(atom)](twin, args)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise no_cones(atom) from error
        for cone in cones:
            for each in _without_quadrature(cone):
                self.constrain(each)
        return self(result)

    def constrain(self, constraint: cp.Constraint) -> list[Dual]:
        rule = constraints.rule_for(constraint)
        if rule is None:
            raise no_cones(constraint)
        return rule(constraint, self) if constraint.size else []

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        if rules_of(atom).squares and self.varies(atom) and (found := squared(atom)):
            return [found[0], *atom.args[1:]]  # The norm in a squared norm needs no cone.
        return super()._needed(atom)

    def _variable(self, variable: cp.Variable) -> Node:
        """One that a reformulation brings."""
        self.variables[variable.id] = declare(variable, self.form, self)[0]
        return self.variables[variable.id]


class ObjectiveLowering(Lowering):
    """The sums at the top of g, down to the first nonlinear atoms. `inner` takes it from there."""

    def __init__(self, inner: ConicLowering) -> None:
        super().__init__(inner.variables)
        self._inner, self._held = inner, inner._held

    def rule(self, atom: cp.Expression) -> Rule:
        return linear_rule(atom) or self._nonlinear

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        return super()._needed(atom) if linear_rule(atom) else ()

    def _nonlinear(self, atom: cp.Expression, _: Lowering) -> Node:
        self._inner.form.atom = atom
        squares = rules_of(atom).squares
        node = (squares(atom, self._inner) if squares else None) or self._inner(atom)
        self._inner.form.atom = None
        return node


def _with_cones(atom: Any, lower: ConicLowering) -> Node:
    outer, lower.form.atom = lower.form.atom, atom
    rules = rules_of(atom)
    if rules.cones:
        node = rules.cones(atom, lower)
    elif type(atom) in CANON_METHODS:
        node = lower.reformulated(atom, rules.spectral)
    elif hasattr(atom, "numeric") and atom.is_atom_affine():
        node = _probed(atom, lower)
    else:
        raise no_cones(atom)
    lower.form.atom = outer
    return node


def _without_quadrature(constraint: Any) -> list[cp.Constraint]:
    """A quadrature cone as the semidefinite or second-order cones that define it."""
    if type(constraint) not in (cp.RelEntrConeQuad, cp.OpRelEntrConeQuad):
        return [constraint]
    # CVXPY 1.8 lacks this module, and its reformulations hold no such cone.
    from cvxpy.reductions.cone2cone import approx

    first, others = getattr(approx, f"{type(constraint).__name__}_canon")(constraint, None)
    return [first, *others]


def _probed(atom: Any, lower: ConicLowering) -> Node:
    """An affine atom of the user's own, from its values at the unit vectors."""
    varying = [place for place, arg in enumerate(atom.args) if lower.varies(arg)]
    origin = [
        np.zeros(arg.shape) if place in varying else lower.read(arg)
        for place, arg in enumerate(atom.args)
    ]
    offset, columns = atom_value(atom, origin).flatten(), []
    for place in varying:
        for entry in range(origin[place].size):
            origin[place].flat[entry] = 1.0
            columns.append(atom_value(atom, origin).ravel() - offset)
            origin[place].flat[entry] = 0.0
    inputs = graph.join([lower(atom.args[place]) for place in varying])
    return lower.times(cp.Constant(np.column_stack(columns)), inputs) + graph.constant(offset)
