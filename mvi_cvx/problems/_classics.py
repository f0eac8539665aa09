"""Small variational inequalities from the literature."""

import cvxpy as cp
import numpy as np

from mvi_cvx._affine import Affine
from mvi_cvx._problem import Problem
from mvi_cvx._types import Array
from mvi_cvx.problems._reference import Reference


def harker() -> Reference:
    """A two-player game with one shared constraint.

    >>> from mvi_cvx import problems
    >>> reference = problems.harker()
    >>> x = reference.problem.solve().x
    >>> x.round(4)
    array([5., 9.])
    """
    M, q = np.array([[2, 8 / 3], [5 / 4, 2]]), np.array([-34, -24.25])
    x = cp.Variable(2, name="x", bounds=[0, 10])
    return Reference(
        problem=Problem(x, Affine(M, q), constraints=[cp.sum(x) <= 15]),
        solution=np.array([5.0, 9.0]),
        source="Harker",
        data={"M": M, "q": q},
    )


def _fukushima(x: Array) -> Array:
    a, b, c = x
    return np.array(
        [
            2 * a + 0.2 * a**3 - 0.5 * b + 0.1 * c - 4,
            -0.5 * a + b + 0.1 * b**3 + 0.5,
            0.5 * a - 0.2 * b + 2 * c - 0.5,
        ]
    )


def fukushima() -> Reference:
    """A cubic operator on an ellipsoid.

    >>> from mvi_cvx import problems
    >>> reference = problems.fukushima()
    >>> x = reference.problem.solve().x
    >>> reference.error(x) < 1e-6
    True
    """
    x = cp.Variable(3, name="x")
    ellipsoid = np.array([1, 0.4, 0.6]) @ cp.square(x) <= 1
    return Reference(
        problem=Problem(x, _fukushima, constraints=[ellipsoid]),
        solution=np.array([1.0, 0, 0]),
        source="Fukushima (1986)",
    )


def _josephy(x: Array) -> Array:
    a, b, c, d = x
    return np.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def josephy() -> Reference:
    """A nonlinear complementarity problem that is not monotone.

    >>> from mvi_cvx import problems
    >>> reference = problems.josephy()
    >>> x = reference.problem.solve().x
    >>> x[[0, 3]].round(4)
    array([1.2247, 0.5   ])
    """
    return Reference(
        problem=Problem(cp.Variable(4, name="x", nonneg=True), _josephy),
        solution=np.array([np.sqrt(6) / 2, 0, 0, 0.5]),
        source="Josephy, in MCPLIB",
    )
