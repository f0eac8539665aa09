"""A mixed linear complementarity problem by Lemke's method: find d in [lower, upper] with

    (H d + q)_i = 0 between the bounds,    >= 0 at the lower one,    <= 0 at the upper one.

This is the subproblem of the Josephy-Newton method. The path starts from the bounds that hold at
d = 0, and so tends to end at a solution nearby.
"""

from contextlib import suppress

import numpy as np

from mvi_cvx._solve.pivoting.lemke import LemkePath, PathEnd, Tableau
from mvi_cvx._solve.pivoting.reduction import AffineVI, Reduction
from mvi_cvx._types import Array


def solve_on_box(H: Array, q: Array, lower: Array, upper: Array, pivots: int) -> Array | None:
    """For scaled data. None if the path does not end at a solution within so many pivots."""
    eye, fixed = np.eye(q.size), lower == upper
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    vi = AffineVI(H, np.vstack([eye[fixed], -eye[below], eye[above]]), int(fixed.sum()))
    b = np.concatenate([lower[fixed], -lower[below], upper[above]])
    data = vi.data(q, b)
    multipliers = np.concatenate([(q * (lower >= 0))[below], (-q * (upper <= 0))[above]])
    with suppress(np.linalg.LinAlgError):
        reduction = Reduction(vi, vi.active_set(multipliers))
        tableau = Tableau(reduction.matrix())
        path = LemkePath(tableau, reduction.offset(data), np.ones(vi.size))
        if path.follow(pivots) is PathEnd.SOLUTION:
            return vi.original(*reduction.point(data, tableau.v_of(path.values)))[0]
    return None
