"""An affine T as users declare it."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True, eq=False)
class Affine:
    """T x = M x + q, on x flattened row by row (a list of variables: end to end).

    M: a dense or sparse matrix, a `scipy.sparse.linalg.LinearOperator`, or a CVXPY expression in
        parameters.
    q: a number, an array, one array for each variable, or a CVXPY expression in parameters. It is
        zero if left out.

    Both are read again at each solve, so they may be changed in place.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(2, nonneg=True)
    >>> mvi.Problem(x, mvi.Affine([[2, 1], [-1, 2]], [-6, 5])).solve().x.round(6) + 0
    array([3., 0.])
    """

    M: ArrayLike | sp.sparray | sp.spmatrix | LinearOperator | cp.Expression
    q: ArrayLike | Sequence[ArrayLike] | sp.sparray | cp.Expression | None = None
