"""Epigraphs of squares, powers, norms and means, as second-order and power cones."""

from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import (
    fixed_exponent,
    geo_mean_weights,
    is_power_of_two,
    is_rounded,
    norm_order,
    takes_either_sign,
)
from mvi_cvx._cvxpy.atoms import means
from mvi_cvx._cvxpy.atoms.epigraphs import absolute, absolute_argument, is_nonnegative
from mvi_cvx._cvxpy.atoms.form import Form
from mvi_cvx._cvxpy.atoms.groups import group_numbers, group_sums, reduction_groups
from mvi_cvx._cvxpy.definite import square_root
from mvi_cvx._cvxpy.graph import Node, Operand
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Indices


def _numerators(atom: Any, weights: Array) -> Indices | None:
    """Second-order cones are the steadier, so they serve where they are exact and allowed."""
    allowed = is_rounded(atom) or (weights == 0.5).all()
    return means.whole_ratios(weights) if allowed else None


def _below_mean(atom: Any, form: Form, bound: Node, mean: means.Mean) -> bool:
    """State |bound| <= mean, and say whether that also keeps `bound` from being negative."""
    numerators = _numerators(atom, mean.weights)
    if numerators is None:
        means.below_by_power_cones(form, bound, mean)
        return False
    means.below_by_square_roots(form, bound, mean, numerators)
    return not is_power_of_two(numerators.sum())


def _below_pair(atom: Any, form: Form, bound: Operand, x: Node, y: Operand, weight: float) -> bool:
    """|bound| <= x^weight y^(1 - weight), entry by entry."""
    groups = np.arange(2 * x.size).reshape(2, -1).T
    mean = means.Mean(
        graph.join([x, graph.spread(y, x.size)]), groups, np.array([weight, 1 - weight])
    )
    return _below_mean(atom, form, graph.spread(bound, x.size), mean)


def _check_base(atom: Any, p: float) -> None:
    """CVXPY decides where a power rises from its rounded exponent, or from the exponent's type."""
    base = atom.args[0]
    if p in (0, 1) or base.is_affine():
        return
    if takes_either_sign(atom):
        fits = base.is_nonneg() if base.is_convex() else base.is_nonpos()
    else:
        fits = base.is_convex() if p > 1 else base.is_concave()
    if not fits:
        raise ModelError(f"{describe(atom)} is not convex, though CVXPY's rules let it pass.")


def squared(atom: Any) -> tuple[cp.Expression, Indices] | None:
    """If the atom is a sum of squares: what is squared, and a group of it for each entry."""
    if type(atom) is cp.quad_over_lin:
        base, groups = atom.args[0], reduction_groups(atom)
    elif fixed_exponent(atom) == 2:
        base = atom.args[0]
        _check_base(atom, 2)
        groups = np.arange(base.size)[:, None]
    else:
        return None
    if norm_order(base) == 2:
        return base.args[0], reduction_groups(base)[groups].reshape(len(groups), -1)
    return base.args[0] if type(base) is cp.abs else base, groups


def sum_of_squares(atom: Any, lower: Any) -> Node:
    found = squared(atom)
    assert found is not None
    base, groups = found
    divisor = lower(atom.args[1]) if len(atom.args) > 1 else 1.0
    top = lower.form.unknowns(len(groups))
    lower.form.rotated(top, divisor, lower(base), groups)
    return top


def power(atom: Any, lower: Any) -> Node:
    form, base, p = lower.form, atom.args[0], float(lower.read(atom.p))
    if p in (0, 1):
        return lower(base) ** p
    if p == 2:
        return sum_of_squares(atom, lower)
    _check_base(atom, p)
    if p > 1 and type(base) is cp.abs and base.args[0].is_affine():
        numerators = _numerators(atom, np.array([1 / p, 1 - 1 / p]))
        if numerators is None or is_power_of_two(numerators.sum()):
            # These cones bound |x| by themselves. An unknown for it would be degenerate near 0.
            x, result = lower(base.args[0]), form.unknowns(atom.size)
            _below_pair(atom, form, x, result, 1.0, 1 / p)
            return result
    x, result = lower(base), form.unknowns(atom.size)
    if p < 0:
        _below_pair(atom, form, 1.0, x, result, p / (p - 1))
    elif p < 1:
        _below_pair(atom, form, result, x, 1.0, p)
    else:
        signed = _below_pair(atom, form, x, result, 1.0, 1 / p)
        if not (signed or takes_either_sign(atom) or is_nonnegative(base)):
            form.nonneg(x)
    return result


def pnorm(atom: Any, lower: Any) -> Node:
    form, p, groups = lower.form, norm_order(atom), reduction_groups(atom)
    x, norm = lower(atom.args[0]), form.unknowns(len(groups))
    if p == 2:
        form.second_order([norm], x, groups)
        return norm
    # Each entry's part of the norm: its p-th power over the norm's (p - 1)-th.
    parts, repeated = form.unknowns(x.size), norm[group_numbers(groups)]
    form.zero(group_sums(parts, groups) - norm)
    if p < 0:
        _below_pair(atom, form, repeated, x, parts, p / (p - 1))
    elif p < 1:
        _below_pair(atom, form, parts, x, repeated, p)
    else:
        numerators = _numerators(atom, np.array([1 / p, 1 - 1 / p]))
        signless = numerators is None or is_power_of_two(numerators.sum())
        bound = x if signless else absolute_argument(atom, lower)
        _below_pair(atom, form, bound, parts, repeated, 1 / p)
    return norm


def geo_mean(atom: Any, lower: Any) -> Node:
    x, weights = lower(atom.args[0]), geo_mean_weights(atom)
    groups = reduction_groups(atom)[:, weights > 0]
    if groups.shape[1] == 1:
        lower.form.nonneg(x[groups])
        return x[groups]
    result = lower.form.unknowns(len(groups))
    _below_mean(atom, lower.form, result, means.Mean(x, groups, weights[weights > 0]))
    return result


def unrounded_geo_mean(atom: Any, x: cp.Expression) -> cp.Expression:
    # CVXPY 1.8 takes no axis.
    has_axis = getattr(atom, "axis", None) is not None or getattr(atom, "keepdims", False)
    along = {"axis": atom.axis, "keepdims": atom.keepdims} if has_axis else {}
    return cp.geo_mean(x, list(geo_mean_weights(atom)), approx=False, **along)


def quad_form(atom: Any, lower: Any) -> Node:
    sign = 1.0 if atom.is_atom_convex() else -1.0
    root = square_root(sign * lower.read(atom.args[1]))
    if root is None:
        raise indefinite(atom)
    if not root.shape[0]:
        return graph.constant(0.0)
    image = lower.times(cp.Constant(root), lower(atom.args[0]))
    top = lower.form.unknowns(1)
    lower.form.rotated(top, 1.0, image, np.arange(image.size)[None])
    return sign * top


def indefinite(atom: Any) -> ModelError:
    return ModelError(f"The matrix of {describe(atom)} is indefinite, so the term is not convex.")


def huber(atom: Any, lower: Any, keep_square: bool = False) -> Node:
    """The least of n² + 2 M |x - n| over n."""
    form, x = lower.form, lower(atom.args[0])
    near = form.unknowns(x.size)
    if keep_square:
        square = form.square(near)
    else:
        form.rotated(square := form.unknowns(x.size), 1.0, near)
    return square + 2.0 * lower(atom.M) * absolute(form, x - near)


def kept_quad_form(atom: Any, lower: Any) -> Node:
    return lower.form.square(lower(atom.args[0]), lower.source(atom.args[1]))


def kept_squares(atom: Any, lower: Any) -> Node | None:
    found = squared(atom)
    if found is None or any(map(lower.varies, atom.args[1:])):
        return None
    sums = group_sums(lower.form.square(lower(found[0])), found[1])
    return sums / lower(atom.args[1]) if len(atom.args) > 1 else sums
