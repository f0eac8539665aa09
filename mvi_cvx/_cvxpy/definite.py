"""Whether a quadratic form is convex, and its square root. Only the symmetric part counts."""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _DefinitenessSettings:
    """M, of order n, counts as semidefinite if M + shift I has a Cholesky factor."""

    #: shift = this * sqrt(n) * max|M|, for a computed covariance. CVXPY allows this as it stands.
    computed_error: float = 1e-10
    #: shift = this * max|M| if the user vouches for M, whose entries may have only a few digits.
    printed_error: float = 1e-4
    #: If n <= this, a dense factorisation is quick, and it finds the rank.
    max_dense_order: int = 500


_SETTINGS = _DefinitenessSettings()


def is_semidefinite(matrix: Matrix, vouched_for: bool = False) -> bool:
    """Up to rounding. If the user vouches for it, up to the rounding of printed data."""
    symmetric = (matrix + matrix.T) / 2
    sizes, order = abs(symmetric), matrix.shape[0]
    computed, printed = _SETTINGS.computed_error, _SETTINGS.printed_error * sizes.max()
    shift = max(computed * sizes.max() * np.sqrt(order), min(computed, printed))
    shift = max(shift, printed) if vouched_for else shift
    if not np.isfinite(shift):
        return False
    if (2 * symmetric.diagonal() + shift >= sizes.sum(axis=1)).all():
        return True  # By Gershgorin's discs.
    if not sp.issparse(symmetric):
        return lapack.dpotrf(symmetric + shift * np.eye(order), overwrite_a=True)[1] == 0
    return _sparse_root(symmetric + shift * sp.eye_array(order)) is not None


def square_root(matrix: Matrix) -> Matrix | None:
    """R with |R x|² = x' matrix x, or None if the matrix is indefinite."""
    if not is_semidefinite(matrix):
        return None
    symmetric = (matrix + matrix.T) / 2
    # With a unit diagonal, what is dropped as rounding does not depend on the units of x.
    used = np.flatnonzero(symmetric.diagonal() > 0)
    least = _SETTINGS.computed_error * symmetric.max()
    units = np.sqrt(np.maximum(symmetric.diagonal()[used], least))
    shape = (used.size, matrix.shape[0])
    scale, unscale = (
        sp.csr_array((entries, used, np.arange(used.size + 1)), shape)
        for entries in (1 / units, units)
    )
    if not used.size:
        return scale
    scaled, root = scale @ symmetric @ scale.T, None
    if sp.issparse(scaled) and used.size > _SETTINGS.max_dense_order:
        # A singular matrix, such as a Laplacian, keeps its sparse factor by a shift of rounding.
        root = _sparse_root(scaled + EPSILON * np.sqrt(used.size) * sp.eye_array(used.size))
    if root is None:
        root = _dense_root(scaled.toarray() if sp.issparse(scaled) else scaled)
    return root @ unscale


def _dense_root(matrix: Array) -> Array:
    factor, pivots, rank, _ = lapack.dpstrf(matrix)
    return np.triu(factor)[:rank, np.argsort(pivots)]


def _sparse_root(matrix: Matrix) -> Matrix | None:
    """None unless the matrix is positive definite."""
    try:
        lower, pivots, order = qdldl.Solver(sp.csc_matrix(matrix)).factors()
    except (RuntimeError, ValueError):  # A pivot is zero.
        return None
    if not (pivots > 0).all():
        return None
    root = sp.diags_array(np.sqrt(pivots)) @ (sp.csr_array(lower.T) + sp.eye_array(pivots.size))
    return sp.csr_array(root)[:, np.argsort(order)]
