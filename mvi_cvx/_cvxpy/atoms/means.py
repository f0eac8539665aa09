"""Weighted geometric means as cones, with exactly the weights that were given."""

from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.form import Form, RowBlock
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices

# Each doubling of the denominator adds a layer of second-order cones; CVXPY stops here too.
_LARGEST_DENOMINATOR = 1024


class Mean(NamedTuple):
    """The means of `factors[groups]` along each row, with weights that add up to 1."""

    factors: Node
    groups: Indices
    weights: Array


def whole_ratios(weights: Array) -> Indices | None:
    """Small whole numbers in the ratios of the weights, if there are any."""
    fractions = (Fraction(w).limit_denominator(_LARGEST_DENOMINATOR) for w in set(weights.tolist()))
    denominator = lcm(*(fraction.denominator for fraction in fractions))
    if denominator > _LARGEST_DENOMINATOR:
        return None
    numerators = np.rint(weights * denominator)
    exact = np.abs(numerators / denominator - weights).max() <= FEW_OPERATIONS and numerators.all()
    return numerators.astype(np.intp) if exact else None


def below_by_square_roots(form: Form, bound: Node, mean: Mean, numerators: Indices) -> None:
    """|bound| <= mean by means of pairs, one layer for each binary digit of the numerators.

    Unless their total is a power of two, `bound` itself fills it up to one, and so is nonnegative.
    """
    count, total = len(mean.groups), int(numerators.sum())
    layers = (total - 1).bit_length()
    numerators = np.append(numerators, 2**layers - total)
    pool, end = [mean.factors, bound], mean.factors.size + count
    places = np.column_stack([mean.groups, np.arange(end - count, end)])
    carried = places[:, :0]
    for layer in range(layers):
        members = np.hstack([places[:, (numerators >> layer) & 1 == 1], carried])
        if not members.size:
            continue
        means = bound if layer == layers - 1 else form.unknowns(members.size // 2)
        first, second = (graph.take(list(pool), members[:, k::2]) for k in (0, 1))
        form.rotated(second, first, means)
        carried = np.arange(end, end := end + means.size).reshape(count, -1)
        pool.append(means)


def below_by_power_cones(form: Form, bound: Node, mean: Mean) -> tuple[RowBlock, Indices]:
    """|bound| <= mean by a balanced tree of three-dimensional power cones.

    The weights may differ by group. Returns the rows, and which of them holds each entry of the
    factors and then of `bound`.
    """
    places, weights = mean.groups, np.broadcast_to(mean.weights, mean.groups.shape)
    given = end = mean.factors.size + bound.size
    triples, exponents = [], []
    while (length := places.shape[1]) > 1:
        half = length // 2
        left, right, rest = slice(half), slice(half, 2 * half), slice(2 * half, None)
        if length == 2:
            means = np.arange(mean.factors.size, given)[:, None]
        else:
            means = np.arange(end, end := end + len(places) * half).reshape(-1, half)
        joint = weights[:, left] + weights[:, right]
        triples.append(np.stack([places[:, left], places[:, right], means], -1).reshape(-1, 3))
        exponents.append((weights[:, left] / joint).ravel())
        places, weights = np.hstack([means, places[:, rest]]), np.hstack([joint, weights[:, rest]])
    pool = [mean.factors, bound, *([form.unknowns(end - given)] if end > given else [])]
    members = np.vstack(triples)
    x, y, z = (graph.take(pool, column) for column in members.T)
    rows = np.zeros(end, np.intp)
    rows[members.ravel()] = np.arange(members.size)
    return form.power(x, y, z, np.concatenate(exponents)), rows[:given]
