"""x log x, as economists write it, rewritten as -entr(x), which CVXPY knows to be convex."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from mvi_cvx._cvxpy.payoffs.terms import Splitter
from mvi_cvx._cvxpy.walk import walk


def with_entropy_atoms(root: cp.Expression, splitter: Splitter) -> cp.Expression:
    """`root`, with each product of log(a) and a constant multiple of a as a multiple of entr(a)."""
    new: dict[int, cp.Expression] = {}
    for part in walk([root], below=lambda part: list(filter(splitter.has_domain, part.args))):
        if (entropy := _as_entropy(part, splitter)) is not None:
            new[id(part)] = entropy
        elif any(id(arg) in new for arg in part.args):
            new[id(part)] = part.copy([new.get(id(arg), arg) for arg in part.args])
    return new.get(id(root), root)


def _as_entropy(part: Any, splitter: Splitter) -> cp.Expression | None:
    is_inner_product = type(part) is MulExpression and all(arg.ndim == 1 for arg in part.args)
    if type(part) is not cp.multiply and not is_inner_product:
        return None
    for factor, log in (part.args, part.args[::-1]):
        if type(log) is cp.log and factor.shape == log.shape:
            entries = _with_argument(factor, log.args[0], -cp.entr(log.args[0]), splitter)
            if entries is not None:
                return cp.sum(entries) if is_inner_product else entries
    return None


def _with_argument(
    factor: Any, old: cp.Expression, new: cp.Expression, splitter: Splitter
) -> cp.Expression | None:
    """c * `new` if `factor` is c * `old`, entry by entry and for a constant c."""
    if factor is old:
        return new
    moving = [at for at, arg in enumerate(factor.args) if splitter.inputs(arg)]
    is_multiple = type(factor) in (cp.multiply, NegExpression) and len(moving) == 1
    if not is_multiple and not (type(factor) is DivExpression and moving == [0]):
        return None
    args = list(factor.args)
    args[moving[0]] = inner = _with_argument(args[moving[0]], old, new, splitter)
    return None if inner is None else factor.copy(args)
