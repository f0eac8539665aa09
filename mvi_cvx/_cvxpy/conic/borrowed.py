"""Rules for the rarer atoms: CVXPY's own reformulation, in terms of atoms that have rules here."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.cone2cone import approx
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from mvi_cvx._cvxpy.conic.form import no_cones
from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.atoms import Rule
from mvi_cvx._cvxpy.expression.graph import Node, Product
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.numeric import atom_value
from mvi_cvx._cvxpy.walk import kind_of

#: The atoms that are defined for symmetric matrices alone, and which arguments those are.
_SYMMETRIC_ARGUMENTS = {
    "lambda_max": (0,),
    "lambda_sum_largest": (0,),
    "tr_inv": (0,),
    "MatrixFrac": (1,),
    "von_neumann_entr": (0,),
    "quantum_rel_entr": (0, 1),
}
# No cone states the matrix logarithm. With these nodes and square roots, its rational approximation
# is good to 1e-8 for eigenvalues in ratios up to 1,000. More roots make the cones ill-conditioned.
_NODES, _SQUARE_ROOTS = 12, 2


def rule_for(atom: Any) -> Rule | None:
    if type(atom) in CANON_METHODS:
        return _reformulated
    return _probed if hasattr(atom, "numeric") and atom.is_atom_affine() else None


def _reformulated(atom: Any, lower: Any) -> Node:
    kind = kind_of(type(atom))
    # CVXPY sees plain variables, so it neither recurses into the arguments nor reads their values.
    args = []
    for place, arg in enumerate(atom.args):
        if lower.varies(arg):
            symmetric = place in _SYMMETRIC_ARGUMENTS.get(kind, ())
            node, arg = lower(arg), cp.Variable(arg.shape, symmetric=symmetric)
            lower.variables[arg.id] = node
            if symmetric:
                lower.form.symmetric(node, arg.shape[-1])
        args.append(arg)
    if kind == "tr_inv":  # One cone of twice the order, where CVXPY takes one for each row.
        return lower(cp.matrix_frac(np.eye(args[0].shape[0]), args[0]))
    if kind == "lambda_sum_largest" and atom.k >= args[0].shape[-1]:
        return lower(cp.trace(args[0]))
    twin = object.__new__(type(atom))
    vars(twin).update(vars(atom), args=args)
    if kind == "von_neumann_entr":
        twin.quad_approx = ()  # Its value is the exact entropy, whatever is asked of solvers.
    if kind == "quantum_rel_entr":
        twin.quad_approx = max(atom.quad_approx[0], _NODES), _SQUARE_ROOTS
    try:
        result, constraints = CANON_METHODS[type(atom)](twin, args)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise no_cones(atom) from error
    for constraint in constraints:
        for each in _without_quadrature(constraint):
            lower.constrain(each)
    return lower(result)


def _without_quadrature(constraint: Any) -> list[cp.Constraint]:
    """A quadrature cone as the semidefinite or second-order cones that define it."""
    if type(constraint) not in (cp.RelEntrConeQuad, cp.OpRelEntrConeQuad):
        return [constraint]
    first, others = getattr(approx, f"{type(constraint).__name__}_canon")(constraint, None)
    return [first, *others]


def _probed(atom: Any, lower: Any) -> Node:
    """An affine atom of the user's own, from its values at the unit vectors."""
    varying = [place for place, arg in enumerate(atom.args) if lower.varies(arg)]
    origin = [
        np.zeros(arg.shape) if place in varying else lower.form.read(arg)
        for place, arg in enumerate(atom.args)
    ]
    offset, columns = atom_value(atom, origin).flatten(), []
    for place in varying:
        for entry in range(origin[place].size):
            origin[place].flat[entry] = 1.0
            columns.append(atom_value(atom, origin).ravel() - offset)
            origin[place].flat[entry] = 0.0
    matrix = Product(Source(cp.Constant(np.column_stack(columns))), False, 1)
    inputs = graph.join([lower(atom.args[place]) for place in varying])
    return graph.product(matrix, inputs) + graph.constant(offset)
