"""Kinks made smooth by new unknowns.

Each kinked atom is the largest of some linear functions of its argument a: the greatest w·a for w
in a convex set, such as [-1, 1] for abs and the simplex for max. With w as a further unknown that
maximises w·a, the atom can be replaced by w·a, which is smooth, and w is its subgradient.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.atom_data import name_of, norm_order


class Tangent(NamedTuple):
    """An atom's w·a, with the weights w and the set that they range over."""

    value: cp.Expression
    weights: Sequence[cp.Variable]
    constraints: Sequence[cp.Constraint] = ()


def _weights(atom: Any, shape: tuple[int, ...], **attributes: Any) -> cp.Variable:
    return cp.Variable(shape, name=f"subgradient of {name_of(atom)}", **attributes)


def _reduced(atom: Any, entries: cp.Expression) -> cp.Expression:
    return cp.sum(entries, axis=getattr(atom, "axis", None))


def absolute(atom: Any, a: cp.Expression) -> Tangent:
    w = _weights(atom, a.shape, bounds=[-1, 1])
    return Tangent(cp.multiply(w, a), [w])


def norm1(atom: Any, a: cp.Expression) -> Tangent:
    entries = absolute(atom, a)
    return entries._replace(value=_reduced(atom, entries.value))


def entrywise_extreme(atom: Any, *args: cp.Expression) -> Tangent:
    if len(args) == 2:
        w = _weights(atom, atom.shape, bounds=[0, 1])
        return Tangent(cp.multiply(w, args[0]) + cp.multiply(1 - w, args[1]), [w])
    ws = [_weights(atom, atom.shape, nonneg=True) for _ in args]
    return Tangent(sum(map(cp.multiply, ws, args)), ws, [sum(ws) == 1])


def extreme(atom: Any, a: cp.Expression) -> Tangent:
    w = _weights(atom, a.shape, nonneg=True)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, w) == 1])


def norm_inf(atom: Any, a: cp.Expression) -> Tangent:
    up, down = (_weights(atom, a.shape, nonneg=True) for _ in range(2))
    value = _reduced(atom, cp.multiply(up - down, a))
    return Tangent(value, [up, down], [_reduced(atom, up + down) == 1])


def sum_largest(atom: Any, a: cp.Expression) -> Tangent:
    w, count = _weights(atom, a.shape, bounds=[0, 1]), min(atom.k, a.size // atom.size)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, w) == count])


def pnorm(atom: Any, a: cp.Expression) -> Tangent:
    p = norm_order(atom)
    w = _weights(atom, a.shape)
    powers = cp.square(w) if p == 2 else cp.power(cp.abs(w), p / (p - 1), approx=False)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, powers) <= 1])


def dotsort(atom: Any, a: cp.Expression, given: cp.Expression) -> Tangent:
    w = _weights(atom, (a.size, given.size), nonneg=True)
    value = cp.vec(a, order="C") @ (w @ cp.vec(given, order="C"))
    return Tangent(value, [w], [cp.sum(w, axis=0) == 1, cp.sum(w, axis=1) <= 1])


def eigenvalues(atom: Any, a: cp.Expression) -> Tangent:
    w, count = _weights(atom, a.shape, PSD=True), getattr(atom, "k", 1)
    capped = [np.eye(a.shape[0]) >> w] if count > 1 else []
    return Tangent(cp.sum(cp.multiply(w, a)), [w], [cp.trace(w) == count, *capped])


def matrix_norm(dual_norm: Callable[[Any], cp.Expression]) -> Callable[..., Tangent]:
    def rule(atom: Any, a: cp.Expression) -> Tangent:
        w = _weights(atom, a.shape)
        return Tangent(cp.sum(cp.multiply(w, a)), [w], [dual_norm(w) <= 1])

    return rule
