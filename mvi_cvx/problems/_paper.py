"""The three examples of the RIPCM paper, in any dimension."""

import cvxpy as cp
import numpy as np

from mvi_cvx._affine import Affine
from mvi_cvx._problem import Problem
from mvi_cvx._types import Array
from mvi_cvx.problems._reference import Reference, require_size

_PAPER = "Nwakpa, Ofem, Okorie, Izuchukwu and Okeke"


def example_4_1(n: int = 3) -> Reference:
    """T x = Mᵀ G(Mx + d) on the unbounded set where Mx + d lies in the unit square.

    T is not monotone, and is undefined far outside the set. Every x with Mx + d = (1, 1) is a
    solution. The paper has n = 3; for another n, M repeats its three columns and is scaled by
    √(3/n), which keeps its norm about the same.

    n: the number of unknowns, at least 2.

    >>> from mvi_cvx import problems
    >>> reference = problems.example_4_1()
    >>> x = reference.problem.solve().x
    >>> print(reference.outputs(x).round(4))
    [1. 1.]
    """
    require_size(n, 2)
    M = np.array([[1.0, 2, 1], [1, 1, 1]])[:, np.arange(n) % 3] * np.sqrt(3 / n)
    d = np.array([0.5, 0.5])

    def T(x: Array) -> Array:
        u = M @ x + d
        with np.errstate(invalid="ignore", divide="ignore"):
            t = (u[0] + np.sqrt(u[0] ** 2 + 4 * u[1])) / 2
            return M.T @ (np.array([t, 1.0]) / -(1 + t))

    x = cp.Variable(n, name="x")
    return Reference(
        problem=Problem(x, T, constraints=[M @ x + d >= 0, M @ x + d <= 1]),
        solution=np.linalg.lstsq(M, 1 - d)[0],
        source=f"{_PAPER}, Example 4.1, after Jolaoso, Shehu and Yao",
        data={"M": M, "d": d},
        outputs=lambda point: M @ point + d,
    )


def example_4_2(n: int = 2) -> Reference:
    """T x = 4 - x and g = |x|² on [3, 5]ⁿ. T is not monotone, but T + ∂g is.

    The paper has n = 2; n = 1 is its Example 2.4.

    n: the number of unknowns.

    >>> from mvi_cvx import problems
    >>> reference = problems.example_4_2(n=4)
    >>> x = reference.problem.solve().x
    >>> x.round(4)
    array([3., 3., 3., 3.])
    """
    require_size(n, 1)
    x = cp.Variable(n, name="x")
    return Reference(
        problem=Problem(x, 4 - x, g=cp.sum_squares(x), constraints=[x >= 3, x <= 5]),
        solution=np.full(n, 3.0),
        source=f"{_PAPER}, Example 4.2, after Jolaoso, Shehu and Yao",
    )


def example_4_3(n: int = 20, seed: int = 0) -> Reference:
    """T x = D x and g = xᵀ B x, whose solution is 0.

    The paper gives neither matrix. Here each is A Aᵀ/n + I for a standard normal A.

    n: the number of unknowns.
    seed: the seed from which B and D are drawn.

    >>> from mvi_cvx import problems
    >>> reference = problems.example_4_3(n=5, seed=1)
    >>> x = reference.problem.solve().x
    >>> reference.error(x) < 1e-6
    True
    """
    require_size(n, 1)
    B, D = (A @ A.T / n + np.eye(n) for A in np.random.default_rng(seed).standard_normal((2, n, n)))
    x = cp.Variable(n, name="x")
    return Reference(
        problem=Problem(x, Affine(D, np.zeros(n)), g=cp.quad_form(x, B, assume_PSD=True)),
        solution=np.zeros(n),
        source=f"{_PAPER}, Example 4.3",
        data={"B": B, "D": D},
    )
