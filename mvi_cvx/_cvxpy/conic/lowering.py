"""From convex expressions to affine nodes, with the cones that make them stand for the atoms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.conic import borrowed, constraints, epigraphs, powers
from mvi_cvx._cvxpy.conic.constraints import Dual
from mvi_cvx._cvxpy.conic.form import Form, no_cones
from mvi_cvx._cvxpy.conic.variables import declare
from mvi_cvx._cvxpy.expression import atoms, graph, matrix_atoms
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.walk import constraint_kind, kind_of

_LINEAR = atoms.LINEAR_RULES | matrix_atoms.LINEAR_RULES


class ConicLowering(Lowering):
    def __init__(self, variables: dict[int, Node], form: Form) -> None:
        super().__init__(variables)
        self.form = form

    def rule(self, atom: cp.Expression) -> atoms.Rule:
        return _LINEAR.get(kind_of(type(atom))) or _with_cones

    def constrain(self, constraint: cp.Constraint) -> list[Dual]:
        rule = constraints.RULES.get(constraint_kind(type(constraint)))
        if rule is None:
            raise no_cones(constraint)
        return rule(constraint, self) if constraint.size else []

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        if kind_of(type(atom)) in ("Power", "quad_over_lin") and self.varies(atom):
            # The norm in a squared norm needs no cone of its own.
            found = powers.squared(atom)
            return [found[0], *atom.args[1:]] if found else atom.args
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

    def rule(self, atom: cp.Expression) -> atoms.Rule:
        return _LINEAR.get(kind_of(type(atom))) or self._nonlinear

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        return super()._needed(atom) if kind_of(type(atom)) in _LINEAR else ()

    def _nonlinear(self, atom: cp.Expression, _: Lowering) -> Node:
        self._inner.form.atom = atom
        node = powers.in_objective(atom, self._inner) or self._inner(atom)
        self._inner.form.atom = None
        return node


def _with_cones(atom: Any, lower: ConicLowering) -> Node:
    rule = _RULES.get(kind_of(type(atom))) or borrowed.rule_for(atom)
    if rule is None:
        raise no_cones(atom)
    outer, lower.form.atom = lower.form.atom, atom
    node = rule(atom, lower)
    lower.form.atom = outer
    return node


def _perspective(atom: Any, lower: ConicLowering) -> Node:
    """f's own cones, with every constant in them multiplied by the scale."""
    form, scale = lower.form, lower(atom.args[0])
    before = {cone: len(blocks) for cone, blocks in form.blocks.items()}

    def homogeneous(node: Node) -> Node:
        inputs = [each for each in graph.ordered([node]) if each.op == "input"]
        offset = graph.substitute(node, {each: graph.spread(0.0, each.size) for each in inputs})
        return node + (scale - 1.0) * offset

    result = homogeneous(ConicLowering(lower.variables, form)(atom.f))
    for cone, blocks in form.blocks.items():
        for block in blocks[before[cone] :]:
            block.node = homogeneous(block.node)
    return result


def _indicator(atom: Any, lower: ConicLowering) -> Node:
    for constraint in atom.args:
        lower.constrain(constraint)
    return graph.constant(0.0)


def _partial_problem(atom: Any, lower: ConicLowering) -> Node:
    for constraint in atom.args[0].constraints:
        lower.constrain(constraint)
    return lower(atom.args[0].objective.expr)


_RULES: dict[str, atoms.Rule] = {
    **epigraphs.RULES,
    **powers.RULES,
    "perspective": _perspective,
    "indicator": _indicator,
    "PartialProblem": _partial_problem,
}
