"""The small move that brings arguments back into their atoms' domains."""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.as_written.evaluator import Shortfall
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.structure import free_entries
from mvi_cvx._types import Array


def nudge(
    layout: VariableLayout, point: Array, shortfalls: list[Shortfall], margin: float
) -> Array:
    """The mean of the least moves that would each mend one entry of an argument.

    They aim `margin` times the argument's terms inside the domain.
    """
    arguments = CompiledMap([each.atom.args[each.limit.place] for each in shortfalls], layout)
    changes = []
    for _, limit, (value, size), *_ in shortfalls:
        changes.append(np.ravel(limit.inside(value, margin * size) - value))
    wanted = np.concatenate(changes)
    rows = np.flatnonzero(wanted)
    slopes = sp.csr_array(arguments.jacobian(point))[rows]
    # Entries move in proportion to their size, so that exact zeros stay where they can.
    sizes = np.abs(point) / (np.abs(point).max() or 1.0)
    stuck = slopes.power(2) @ sizes == 0
    moves = slopes.multiply(sizes) + slopes.multiply(stuck[:, None])
    moves = sp.csr_array(moves.multiply(1 / slopes.multiply(moves).sum(axis=1)[:, None]))
    moves.eliminate_zeros()
    step = moves.T @ wanted[rows] / np.maximum(np.bincount(moves.indices, None, point.size), 1)
    for variable, where in zip(layout.variables, layout.slices, strict=True):
        free = free_entries(variable) + 1
        shared = np.bincount(free, step[where]) / np.maximum(np.bincount(free), 1)
        step[where] = np.where(free, shared[free], 0.0)
    return step
