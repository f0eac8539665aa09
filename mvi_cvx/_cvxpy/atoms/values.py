"""Values of atoms, where CVXPY's own `numeric` rounds an exponent or fills a large array."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atom_data import dense, geo_mean_weights, norm_order
from mvi_cvx._cvxpy.atoms.groups import reduction_groups
from mvi_cvx._types import Matrix

# From this order, a diagonal matrix is cheaper to make sparse than dense.
_SPARSE_ORDER = 300


def pnorm(atom: Any, x: Matrix) -> Matrix:
    p = norm_order(atom)
    if p < 1 and (x < 0).any():
        return np.full(atom.shape, -np.inf)
    if p == 2:
        return np.sqrt(np.sum(x * x, axis=atom.axis))
    # Dividing by the entry that weighs most keeps a large exponent from overflowing.
    unit = (np.abs(x).max() if p > 0 else x.min()) or 1.0
    return unit * np.sum(np.abs(x / unit) ** p, axis=atom.axis) ** (1 / p)


def geo_mean(atom: Any, x: Matrix) -> Matrix:
    return np.prod(np.ravel(x)[reduction_groups(atom)] ** geo_mean_weights(atom), axis=1)


def divided(atom: Any, top: Matrix, bottom: Matrix) -> Matrix:
    if sp.issparse(top):
        top, bottom = top.tocoo(), np.broadcast_to(dense(bottom), top.shape)
        return sp.csr_array((top.data / bottom[top.coords], top.coords), top.shape)
    return top / dense(bottom)


def diagonal_matrix(atom: Any, entries: Matrix) -> Matrix:
    if entries.size < _SPARSE_ORDER:
        return np.diag(entries.ravel(), atom.k)
    return sp.diags_array(entries.ravel(), offsets=atom.k)


def promoted(atom: Any, x: Matrix) -> Matrix:
    return np.broadcast_to(x.reshape(()), atom.shape)


def transposed(atom: Any, x: Matrix) -> Matrix:
    return x.T if atom.axes is None else dense(x).transpose(atom.axes)
