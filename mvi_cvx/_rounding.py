"""Allowances for rounding error, as multiples of the machine epsilon.

Each bounds |computed - exact| / scale, where the scale is the sum of the absolute values of the
terms that went into the result: |A||x| + |b| for a row of A x - b.
"""

import numpy as np

#: The machine epsilon of float64, 2.2e-16.
EPSILON = float(np.finfo(float).eps)
#: A handful of arithmetic operations, or one elementary function.
FEW_OPERATIONS = 8 * EPSILON
#: A sum or an inner product of many terms.
LONG_SUM = 64 * EPSILON
#: The residual of a linear system after iterative refinement.
LINEAR_SOLVE = 512 * EPSILON
#: An eigenvalue, or another result of a long chain of the above.
DECOMPOSITION = 4096 * EPSILON


def rounded_zero(constants: np.ndarray) -> float:
    """What rounding may leave of a zero beside these constants, as 0.1 + 0.2 - 0.3 beside 1.

    A larger constant may be a bound that stands for infinity, so it counts as 1.
    """
    return FEW_OPERATIONS * min(float(np.abs(constants).max(initial=0.0)), 1.0)
