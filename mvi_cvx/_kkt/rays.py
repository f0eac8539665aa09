"""Certificates that a KKT system has no solution, read from the steps of an interior-point run.

On such a system the steps line up. Those of y tend to a hyperplane that separates b - A z from
the cones, and those of z to a ray of C along which F keeps pulling.
"""

import numpy as np

from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array, Matrix

# A certificate's margin must be this share of its terms, to be more than rounding.
_SIGNIFICANT = 1e-12
# A separation must rule out every z up to this multiple of the constants that it involves.
_RULED_OUT = 1e3
# Below this share of the largest, an entry is taken to play no part.
_NO_PART = 1e-3
# Each equation of a ray must hold to this share of its terms.
_EXACT = 1e-11
# A ray must rule out every solution up to this scaled size.
_REACH = 1e8
# A step's entries below one of these shares of the largest may be noise, and are tried as 0.
_NOISE = (1e-12, 1e-8, 1e-4)


def separates(scaled: ScaledProgram, y: Array, b: Array, terms: Array, sureness: float) -> bool:
    """Whether y in the dual cone has A'y = 0 and b'y < 0, where b is a sum of such `terms`."""
    # Any feasible z would need |z| >= margin / leak.
    margin, leak = -(b @ y), np.abs(scaled.At @ y).sum()
    involved = max(1.0, norm_inf(b[np.abs(y) > _NO_PART * norm_inf(y)]))
    return bool(
        margin > _SIGNIFICANT * (terms @ np.abs(y)) + sureness * _RULED_OUT * leak * involved
    )


def descent_ray(
    scaled: ScaledProgram, H: Matrix, q: Array, dz: Array, dy: Array, noise_of_H: float
) -> Array | None:
    """A ray d of C with d'(H z + q) < 0 all over C, if the step (dz, dy) is close to one.

    That holds if H'd = A'w and q'd + b'w < 0, for some w in the dual cone.
    """
    cones, size = scaled.cones, norm_inf(dz)
    if not 0 < size < np.inf:
        return None
    abs_H, exact = abs(H), max(_EXACT, noise_of_H)
    for noise in _NOISE:
        d = np.where(np.abs(dz) > noise * size, dz / size, 0.0)
        outside = np.abs(cones.split(scaled.A @ d)[0])
        if (outside > _EXACT * cones.largest(scaled.abs_A @ np.abs(d))).any():
            continue
        for w in (
            0 * dy,
            cones.split(np.where(np.abs(dy) > noise * norm_inf(dy), dy / size, 0.0))[0],
        ):
            leak = np.abs(H.T @ d - scaled.At @ w)
            margin, terms = (
                -(q @ d + scaled.b @ w),
                np.abs(q) @ np.abs(d) + scaled.abs_b @ np.abs(w),
            )
            if (
                (leak <= exact * (abs_H.T @ np.abs(d) + scaled.abs_At @ np.abs(w))).all()
                and margin > min(_REACH, 1 / exact) * norm_inf(leak) + _REACH * norm_inf(outside)
                and margin > terms / _REACH
            ):
                return d
    return None
