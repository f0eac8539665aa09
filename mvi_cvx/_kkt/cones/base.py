"""What every batch of cones provides: Moreau's decomposition, and an interior-point scaling."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mvi_cvx._linalg import TINY
from mvi_cvx._types import Array, Indices, Matrix

#: The wide neighbourhood of the central path: each cone has s'y / degree > this × μ.
_MIN_GAP = 1e-5
#: From this many cones, einsum's loop along the batch beats vecdot's loop over it.
_MANY_CONES = 100


class Directions(Protocol):
    """k unit vectors q in each of c cones of dimension d."""

    def project(self, v: Array) -> Array:
        """Each q'v: from (c, d) to (c, k)."""

    def combine(self, coefficients: Array) -> Array:
        """The sum of the q with these coefficients: from (c, k) to (c, d)."""

    def project_columns(self, columns: Matrix, cones: Indices) -> Array:
        """`project` for p vectors, each in one of the cones: from sparse (p, c d) to (p, k)."""


class Vectors(NamedTuple):
    """Directions that are written out."""

    q: Array  # (c, k, d)

    def project(self, v: Array) -> Array:
        return np.einsum("ckd,cd->ck", self.q, v)

    def combine(self, coefficients: Array) -> Array:
        return np.einsum("ckd,ck->cd", self.q, coefficients)

    def project_columns(self, columns: Matrix, cones: Indices) -> Array:
        return columns @ self.q.transpose(0, 2, 1).reshape(-1, self.q.shape[1])


class Block(NamedTuple):
    """One batch's part of G = inv(W'W + δ): a diagonal, plus weight * q q' for each direction.

    W is the cone scaling, with ds = -W'W dy. An eigenvalue of W'W is 0 along an active constraint
    and infinite along an inactive one, so G is finite at a solution.
    """

    diagonal: Array | float  # (c, d)
    directions: Directions | None = None
    weights: Array = np.empty((0, 0))  # (c, k)


#: A batch's block for a regularisation δ, which is a number or has one row for each cone.
BlockFor = Callable[[Array | float], Block]


class Linearisation(NamedTuple):
    """A batch's part of an interior-point step: dy + inv(W'W) ds = -y + μ centre - correction."""

    block: BlockFor
    centre: Array  #: Minus the barrier's gradient at s.
    correction: Callable[[Array, Array], Array]


class Batch(ABC):
    """Cones of one kind and size. Vectors come in with the shape of `rows`."""

    #: The barrier parameter of one cone.
    degree: int
    #: A point e of one cone with e = -∇barrier(e).
    unit: Array
    #: How many directions each cone has in a block.
    rank: int
    has_diagonal = True

    def __init__(self, rows: Indices) -> None:
        # Gathered vectors inherit this order, so NumPy's inner loops run along the batch.
        self.rows = np.asfortranarray(rows)

    @abstractmethod
    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        """Moreau's y in K* and s in K with y - s = u and s'y = 0, and their derivative."""

    @abstractmethod
    def linearise(self, s: Array, y: Array) -> Linearisation:
        """The interior-point scaling at interior s and y."""

    @abstractmethod
    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        """About the largest step that keeps s and y inside; anything above 1 means no limit."""

    def is_centred(self, s: Array, y: Array, mu: float) -> bool:
        """Whether the pair is near enough to the central path for `linearise` to work well."""
        return bool(dot(s, y).min() > _MIN_GAP * mu * self.degree)


def dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b) if len(a) < _MANY_CONES else np.einsum("...d,...d->...", a, b)


def norm(a: Array) -> Array:
    return np.sqrt(dot(a, a))


def normalised(a: Array) -> Array:
    return a / np.maximum(norm(a), TINY)[..., None]


def columns(*parts: Array | float) -> Array:
    """(c, k) from k parts of shape (c,), or numbers."""
    first = next(part for part in parts if isinstance(part, np.ndarray))
    stacked = np.empty((len(parts), first.size), dtype=first.dtype)
    for index, part in enumerate(parts):
        stacked[index] = part
    return stacked.T


def stack(*parts: Array) -> Array:
    """(c, k, d) from k parts of shape (c, d)."""
    return np.array([part.T for part in parts]).transpose(2, 0, 1)


def step_limit(worst_rate: float) -> float:
    """The largest α <= 2 with 1 + α rate >= 0."""
    return -1 / worst_rate if worst_rate < -0.5 else 2.0
