"""Fast values and exact derivatives of CVXPY expressions, convex or not.

An expression is lowered to a graph of a few operations on flat vectors (`lowering`, by the
formulas in `atoms`). Gradients are further graphs (`derivatives`). A graph runs as a short list
of NumPy calls (`tape`), along which the chain rule gives its Jacobian (`jacobian`).
"""

from mvi_cvx._cvxpy.expression.compiled import CompiledGraph, CompiledMap

__all__ = ["CompiledGraph", "CompiledMap"]
