"""What every batch of cones provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array, Indices

TINY = 1e-300


class Block(NamedTuple):
    """For each of c cones of dimension d, k directions with a compliance each."""

    rows: Indices  # (c, d)
    directions: Array  # (c, k, d)
    compliance: Array  # (c, k)


class Stiffness(NamedTuple):
    """The matrix G in dy = -G ds, as a sum of springs: q q' / compliance.

    Each row is a spring, and so is each direction of a block. A compliance of 0 is rigid (an
    active constraint) and one of inf is absent, so no entry overflows at a solution.
    """

    compliance: Array
    blocks: list[Block]

    def divided(self, ratio: Array | float) -> "Stiffness":
        """For springs found by splitting y - ratio * s."""
        by_row = np.broadcast_to(ratio, self.compliance.shape) if self.blocks else self.compliance
        blocks = [b._replace(compliance=b.compliance / by_row[b.rows[:, :1]]) for b in self.blocks]
        return Stiffness(self.compliance / ratio, blocks)


#: Writes a batch's springs into a Stiffness.
Springs = Callable[[Stiffness], None]


class Linearisation(NamedTuple):
    """A batch's share of an interior-point step: dy + G ds = -y + μ centre - correction."""

    springs: Springs
    centre: Array
    correction: Callable[[Array, Array], Array]


class Batch(ABC):
    """Cones of one kind and size. Vectors come in with the shape of `rows`."""

    #: The barrier parameter of one cone.
    degree: int
    #: A point e of one cone with e = -∇barrier(e).
    unit: Array

    def __init__(self, rows: Indices) -> None:
        self.rows = rows

    @abstractmethod
    def split(self, u: Array) -> tuple[Array, Array, Springs]:
        """y in K* and s in K with y - s = u and s'y = 0, and the derivative of that split."""

    @abstractmethod
    def linearise(self, s: Array, y: Array) -> Linearisation:
        """The interior-point scaling at interior s and y."""

    @abstractmethod
    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        """About the largest step that keeps s and y inside; anything above 1 means no limit."""

    def is_centred(self, s: Array, y: Array, mu: float) -> bool:
        """Whether the pair is near enough to the central path for `linearise` to work well."""
        return bool(dot(s, y).min() > 1e-5 * mu * self.degree)


def dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)


def norm(a: Array) -> Array:
    return np.sqrt(dot(a, a))


def normalised(a: Array) -> Array:
    return a / np.maximum(norm(a), TINY)[..., None]


def step_limit(worst_rate: float) -> float:
    """The step at which a quantity that starts at 1 and changes at this rate reaches 0."""
    return -1 / worst_rate if worst_rate < -0.5 else 2.0
