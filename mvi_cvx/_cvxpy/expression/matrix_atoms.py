"""The former place of `_cvxpy.atom_data`."""

from mvi_cvx._cvxpy.atom_data import diagonal_of
from mvi_cvx._cvxpy.expression.atoms import LINEAR_RULES

__all__ = ["LINEAR_RULES", "diagonal_of"]
