"""Seeded benchmark families: raw data that any solver can take, and its declaration."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._affine import Affine
from mvi_cvx._problem import Problem
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Instance:
    """T x = M x + q and g = tv TV(x) + l1 |x|₁, on lower <= x <= upper and G x <= h."""

    M: Matrix
    q: Array
    lower: float = -1.0
    upper: float = 1.0
    G: Matrix = None
    h: Array | None = None
    tv: float = 0.0
    l1: float = 0.0

    def model(self) -> tuple[cp.Variable, cp.Expression | None, list[cp.Constraint]]:
        """(x, g, constraints) in CVXPY."""
        x = cp.Variable(self.q.size)
        constraints = [x >= self.lower]
        if self.upper < np.inf:
            constraints.append(x <= self.upper)
        if self.G is not None:
            constraints.append(self.G @ x <= self.h)
        terms = [w * atom(x) for w, atom in [(self.tv, cp.tv), (self.l1, cp.norm1)] if w]
        return x, sum(terms[1:], terms[0]) if terms else None, constraints

    def declare(self) -> Problem:
        x, g, constraints = self.model()
        return Problem(x, Affine(self.M, self.q), g=g, constraints=constraints)


def _draw(seed: int, n: int) -> tuple[np.random.Generator, Array, Array, Array]:
    """(the generator, a standard normal A, a skew K, a standard normal q)."""
    rng = np.random.default_rng(seed)
    A, S = rng.standard_normal((2, n, n))
    return rng, A, (S - S.T) / np.sqrt(n), rng.standard_normal(n)


def general_g(seed: int = 0, n: int = 200) -> Instance:
    """Total variation in a box, under n/2 sparse inequalities of five entries each."""
    rng, A, K, q = _draw(seed, n)
    rows = n // 2
    columns = np.concatenate([rng.choice(n, 5, replace=False) for _ in range(rows)])
    entries = rng.standard_normal(5 * rows)
    G = sp.csr_array((entries, (np.repeat(np.arange(rows), 5), columns)), shape=(rows, n))
    return Instance(A @ A.T / n + K + 0.1 * np.eye(n), q, G=G, h=np.full(rows, 0.2), tv=0.3)


def box_mild(seed: int = 0, n: int = 500) -> Instance:
    _, A, K, q = _draw(seed, n)
    return Instance(A @ A.T / n + K + 0.1 * np.eye(n), q)


def box_ill_conditioned(seed: int = 0, n: int = 500) -> Instance:
    _, A, K, q = _draw(seed, n)
    Q = np.linalg.qr(A)[0]
    return Instance((Q * np.logspace(-2, 2, n)) @ Q.T + 0.1 * K, q)


def box_rotation(seed: int = 0, n: int = 500) -> Instance:
    _, _, K, q = _draw(seed, n)
    return Instance(K, q)


def dense_game(seed: int = 0, n: int = 500) -> Instance:
    """A barely strongly monotone T in a box, under 2n dense inequalities."""
    rng, A, K, q = _draw(seed, n)
    G, h = rng.standard_normal((2 * n, n)), rng.uniform(0.1, 0.5, 2 * n)
    return Instance(A @ A.T / n + K + 1e-4 * np.eye(n), 5 * q, G=G, h=h)


def sparse_obstacle(seed: int = 0, n: int = 10_000) -> Instance:
    """Convection and diffusion above an obstacle, on the square grid nearest to n points.

    The load is smooth, so the contact regions are wide and their edges have far to move.
    """
    m = round(np.sqrt(n))
    line = sp.diags_array([-1.3, 2.3, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 1))
    q = np.outer(*np.sin(np.linspace(0, 3 * np.pi, m) + phases)).ravel()
    return Instance(sp.kronsum(line, line, format="csr"), q, lower=0.0, upper=np.inf, l1=0.01)


FAMILIES: dict[str, Callable[..., Instance]] = {
    family.__name__: family
    for family in (
        general_g,
        box_mild,
        box_ill_conditioned,
        box_rotation,
        dense_game,
        sparse_obstacle,
    )
}
