"""Rules for squares, powers, norms and means. In g, squares stay squares."""

from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.atom_data import (
    geo_mean_weights,
    is_power_of_two,
    is_rounded,
    takes_either_sign,
)
from mvi_cvx._cvxpy.conic import means
from mvi_cvx._cvxpy.conic.epigraphs import absolute, absolute_argument, is_nonnegative
from mvi_cvx._cvxpy.conic.form import Form
from mvi_cvx._cvxpy.definite import square_root
from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.atoms import Rule
from mvi_cvx._cvxpy.expression.graph import Node, Operand, Product
from mvi_cvx._cvxpy.expression.lanes import lane_numbers, lane_sums, lanes_of
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import kind_of
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Indices


def _shares(atom: Any, weights: Array) -> Indices | None:
    """Second-order cones are the steadier, so they serve where they are exact and allowed."""
    allowed = is_rounded(atom) or (weights == 0.5).all()
    return means.whole_shares(weights) if allowed else None


def _below_mean(atom: Any, form: Form, bound: Node, mean: means.Mean) -> bool:
    """State |bound| <= mean, and say whether that also keeps `bound` from being negative."""
    shares = _shares(atom, mean.weights)
    if shares is None:
        means.below_by_power_cones(form, bound, mean)
        return False
    means.below_by_square_roots(form, bound, mean, shares)
    return not is_power_of_two(shares.sum())


def _below_pair(atom: Any, form: Form, bound: Operand, x: Node, y: Operand, weight: float) -> bool:
    """|bound| <= x^weight y^(1 - weight), entry by entry."""
    lanes = np.arange(2 * x.size).reshape(2, -1).T
    mean = means.Mean(
        graph.join([x, graph.spread(y, x.size)]), lanes, np.array([weight, 1 - weight])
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
    """If the atom is a sum of squares: what is squared, and a lane of it for each entry."""
    kind, base = kind_of(type(atom)), atom.args[0]
    if kind == "quad_over_lin":
        lanes = lanes_of(atom)
    elif kind == "Power" and atom.p.value == 2:
        _check_base(atom, 2)
        lanes = np.arange(base.size)[:, None]
    else:
        return None
    if kind_of(type(base)) == "Pnorm" and base.original_p == 2:
        return base.args[0], lanes_of(base)[lanes].reshape(len(lanes), -1)
    return base.args[0] if kind_of(type(base)) == "abs" else base, lanes


def _squares(atom: Any, lower: Any) -> Node:
    found = squared(atom)
    assert found is not None
    base, lanes = found
    divisor = lower(atom.args[1]) if len(atom.args) > 1 else 1.0
    top = lower.form.unknowns(len(lanes))
    lower.form.rotated(top, divisor, lower(base), lanes)
    return top


def _power(atom: Any, lower: Any) -> Node:
    form, base, p = lower.form, atom.args[0], float(lower.form.read(atom.p))
    if p in (0, 1):
        return lower(base) ** p
    if p == 2:
        return _squares(atom, lower)
    _check_base(atom, p)
    if p > 1 and kind_of(type(base)) == "abs" and base.args[0].is_affine():
        shares = _shares(atom, np.array([1 / p, 1 - 1 / p]))
        if shares is None or is_power_of_two(shares.sum()):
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


def _pnorm(atom: Any, lower: Any) -> Node:
    form, p, lanes = lower.form, float(atom.original_p), lanes_of(atom)
    x, norm = lower(atom.args[0]), form.unknowns(len(lanes))
    if p == 2:
        form.second_order([norm], x, lanes)
        return norm
    # Each entry's part of the norm: its p-th power over the norm's (p - 1)-th.
    parts, repeated = form.unknowns(x.size), norm[lane_numbers(lanes)]
    form.zero(lane_sums(parts, lanes) - norm)
    if p < 0:
        _below_pair(atom, form, repeated, x, parts, p / (p - 1))
    elif p < 1:
        _below_pair(atom, form, parts, x, repeated, p)
    else:
        shares = _shares(atom, np.array([1 / p, 1 - 1 / p]))
        signless = shares is None or is_power_of_two(shares.sum())
        bound = x if signless else absolute_argument(atom, lower)
        _below_pair(atom, form, bound, parts, repeated, 1 / p)
    return norm


def _geo_mean(atom: Any, lower: Any) -> Node:
    x, weights = lower(atom.args[0]), geo_mean_weights(atom)
    lanes = lanes_of(atom)[:, weights > 0]
    if lanes.shape[1] == 1:
        lower.form.nonneg(x[lanes])
        return x[lanes]
    result = lower.form.unknowns(len(lanes))
    _below_mean(atom, lower.form, result, means.Mean(x, lanes, weights[weights > 0]))
    return result


def _quad_form(atom: Any, lower: Any) -> Node:
    sign = 1.0 if atom.is_atom_convex() else -1.0
    root = square_root(sign * lower.form.read(atom.args[1]))
    if root is None:
        raise indefinite(atom)
    if not root.shape[0]:
        return graph.constant(0.0)
    image = graph.product(Product(Source(cp.Constant(root)), False, 1), lower(atom.args[0]))
    top = lower.form.unknowns(1)
    lower.form.rotated(top, 1.0, image, np.arange(image.size)[None])
    return sign * top


def indefinite(atom: Any) -> ModelError:
    return ModelError(f"The matrix of {describe(atom)} is indefinite, so the term is not convex.")


def _huber(atom: Any, lower: Any, keep_square: bool = False) -> Node:
    """The least of n² + 2 M |x - n| over n."""
    form, x = lower.form, lower(atom.args[0])
    near = form.unknowns(x.size)
    if keep_square:
        square = form.square(near)
    else:
        form.rotated(square := form.unknowns(x.size), 1.0, near)
    return square + 2.0 * lower(atom.M) * absolute(form, x - near)


def in_objective(atom: Any, lower: Any) -> Node | None:
    """A term of g as squares that stay in the objective, if it is of such a kind."""
    kind = kind_of(type(atom))
    if kind == "huber":
        return _huber(atom, lower, keep_square=True)
    if kind == "QuadForm":
        return lower.form.square(lower(atom.args[0]), Source(atom.args[1]))
    found = squared(atom)
    if found is None or any(map(lower.varies, atom.args[1:])):
        return None
    sums = lane_sums(lower.form.square(lower(found[0])), found[1])
    return sums / lower(atom.args[1]) if len(atom.args) > 1 else sums


RULES: dict[str, Rule] = {
    "Power": _power,
    "Pnorm": _pnorm,
    "GeoMean": _geo_mean,
    "quad_over_lin": _squares,
    "QuadForm": _quad_form,
    "huber": _huber,
}
