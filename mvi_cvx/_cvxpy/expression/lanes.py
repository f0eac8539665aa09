"""Which entries of its argument each entry of a reducing or cumulative atom draws on."""

from typing import Any

import numpy as np

from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._types import Indices


def positions(expression: Any) -> Indices:
    """Where each entry of the expression stands in its node."""
    return np.arange(expression.size).reshape(expression.shape)


def lanes_of(atom: Any) -> Indices:
    """One row for each entry of a reduction: the positions that it reduces, column-major."""
    index = positions(atom.args[0])
    if getattr(atom, "axis", None) is None or not index.ndim:
        return index.reshape(1, -1, order="F")
    axes = np.atleast_1d(atom.axis)
    return np.moveaxis(index, axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)


def lane_numbers(lanes: Indices) -> Indices:
    """For each position, the lane that holds it."""
    rows = np.empty(lanes.size, np.intp)
    rows[lanes] = np.arange(len(lanes))[:, None]
    return rows


def lane_sums(x: Node, lanes: Indices) -> Node:
    return graph.scatter([x], lane_numbers(lanes), len(lanes))


def running_lanes(atom: Any) -> Indices:
    """The positions of a cumulative atom's argument, with the axis along which it runs last."""
    index = positions(atom.args[0])
    flat = atom.axis is None or not index.ndim
    return index.ravel() if flat else np.moveaxis(index, atom.axis, -1)
