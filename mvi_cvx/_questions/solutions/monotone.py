"""Proofs of monotonicity for an affine F(z) = H z + q, by a Cholesky factorisation.

Two solutions differ by some d with d'H d <= 0 and A d = 0 on the equalities. So x is unique if
d'H d > 0 for every such d that moves x (strong monotonicity), and the solutions form a convex set
if d'H d >= 0 (monotonicity). Adding a multiple of A'A to H does not change either statement.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.definite import is_semidefinite
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._solve.auto.equilibrium import MVISystem


@dataclass(frozen=True)
class _MonotonicitySettings:
    #: Strong monotonicity needs d'H d >= this times max |H| times the squared move of x.
    modulus: float = 1e-6
    equality_weight: float = 30.0  #: The multiple of A'A, relative to max |H|.
    max_dense_order: int = 3_000  #: An H with factors of low rank is multiplied out up to this.


_SETTINGS = _MonotonicitySettings()


def is_monotone(system: MVISystem, strongly: bool) -> bool:
    scaled = system.scaled
    H = system.jacobian(np.zeros(scaled.data.width))
    if isinstance(H, SparsePlusLowRank):
        if H.shape[0] > _SETTINGS.max_dense_order:
            return False
        H = H.toarray()
    size, equalities = abs(H).max() or 1.0, scaled.rows.csr[: scaled.cones.sizes.zero]
    weights = (0.0, _SETTINGS.equality_weight * size) if equalities.shape[0] else (0.0,)
    for weight in weights:
        matrix = H + weight * (equalities.T @ equalities) if weight else H
        margin = strongly * _SETTINGS.modulus * max(size, abs(matrix).max())
        shift = DECOMPOSITION * size - margin * (scaled.data.copies > 0)
        if is_semidefinite(matrix + sp.diags_array(shift, format="csr")):
            return True
    return False
