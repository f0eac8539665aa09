"""Reduction groups: the entries of its argument on which each entry of an atom depends."""

from typing import Any

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._types import Indices


def positions(expression: Any) -> Indices:
    """Where each entry of the expression stands in its node."""
    return np.arange(expression.size).reshape(expression.shape)


def reduction_groups(atom: Any) -> Indices:
    """One row for each entry of a reduction: the positions that it reduces, column-major."""
    index = positions(atom.args[0])
    if getattr(atom, "axis", None) is None or not index.ndim:
        return index.reshape(1, -1, order="F")
    axes = np.atleast_1d(atom.axis)
    return np.moveaxis(index, axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)


def group_numbers(groups: Indices) -> Indices:
    """For each position, the group that holds it."""
    rows = np.empty(groups.size, np.intp)
    rows[groups] = np.arange(len(groups))[:, None]
    return rows


def output_entries(atom: Any) -> Indices:
    """For each entry of a reducing or entrywise atom's argument, the entry that it goes into."""
    if atom.size == atom.args[0].size:
        return np.arange(atom.size)
    if atom.size == 1:
        return np.zeros(atom.args[0].size, dtype=np.intp)
    return group_numbers(reduction_groups(atom))


def group_sums(x: Node, groups: Indices) -> Node:
    return graph.scatter([x], group_numbers(groups), len(groups))


def cone_groups(vectors: Any, axis: int) -> Indices:
    """The positions in a second-order or power cone's array, with a row for each cone."""
    index = np.atleast_1d(positions(vectors))
    return np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis])


def running_groups(atom: Any) -> Indices:
    """The positions of a cumulative atom's argument, with the axis along which it runs last."""
    index = positions(atom.args[0])
    flat = atom.axis is None or not index.ndim
    return index.ravel() if flat else np.moveaxis(index, atom.axis, -1)
