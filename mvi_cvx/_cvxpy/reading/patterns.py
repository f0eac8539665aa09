"""Which entries of an atom's argument feed which entries of its value."""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.walk import kind_of
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Indices, Matrix


def output_entries(atom: Any) -> Indices:
    """For each entry of a reducing or entrywise atom's argument, the output entry that it feeds."""
    argument = atom.args[0]
    if atom.size == 1:
        return np.zeros(argument.size, dtype=np.intp)
    if atom.size == argument.size:
        return np.arange(atom.size)
    kept = list(argument.shape)
    for axis in np.atleast_1d(atom.axis):
        kept[axis] = 1
    return np.broadcast_to(np.arange(atom.size).reshape(kept), argument.shape).ravel()


def sum_pattern(node: Any) -> tuple[Indices, Indices]:
    """Which entries of the argument are added into which entries of `node`."""
    argument = node.args[0]
    numbers = np.arange(argument.size)
    if kind_of(type(node)) == "Sum":
        return numbers, output_entries(node)
    if kind_of(type(node)) == "diag_vec":
        return numbers, np.diagonal(np.arange(node.size).reshape(node.shape), node.k)
    diagonals = np.diagonal(numbers.reshape(argument.shape), axis1=-2, axis2=-1)
    return diagonals.ravel(), np.arange(node.size).repeat(argument.shape[-1])


def product_pattern(matrix: Matrix, varying: Any, on_left: bool) -> tuple[Indices, Indices, Array]:
    """A matrix product as the arguments of `AffineMap.combined`."""
    if matrix.ndim > 2 or varying.ndim > 2:
        raise NoClosedForm("it multiplies stacks of matrices")
    inner = varying.shape[0 if on_left else -1]
    outer = prod(matrix.shape) // inner
    shape = (outer, inner) if on_left else (inner, outer)
    if sp.issparse(matrix):
        matrix = matrix.tocoo().reshape(shape)
        i, j, weights = matrix.row.astype(np.intp), matrix.col.astype(np.intp), matrix.data
    else:
        matrix = np.reshape(matrix, shape)
        i, j = np.nonzero(matrix)
        weights = matrix[i, j]
    copies = varying.size // inner
    if copies == 1:
        return (i, j, weights) if on_left else (j, i, weights)
    copy = np.arange(copies)[:, None]
    if on_left:
        into, source = i * copies + copy, j * copies + copy
    else:
        into, source = copy * shape[1] + j, copy * inner + i
    return into.ravel(), source.ravel(), np.tile(weights, copies)
