"""What the solver needs from a prox, whichever way it is computed."""

from abc import ABC, abstractmethod
from collections.abc import Set
from typing import Any

import numpy as np

from mvi_cvx._types import Array, Indices, Step


class FlatProx(ABC):
    """argmin over u in C of g(u) + sum((u - v)² / step) / 2, on flat vectors."""

    #: "closed_form"; "conic" if any part needs the conic path; "cvxpy"; or "user".
    kind: str
    #: Which path each part took, and why.
    reason: str
    #: A label from 0 up for each coordinate. Coordinates that g or C couple share a label.
    groups: Indices
    #: Whether a closed form takes an eigenvalue or singular value decomposition.
    decomposes = False

    @abstractmethod
    def __call__(self, v: Array, step: Step) -> Array:
        """A new array holding the prox; `v` is left alone.

        A vector `step` must have come from `admissible`. Raises `EmptySetError` if C is
        empty and `ProxError` if no accurate answer was found.
        """

    @abstractmethod
    def refresh(self, changed: Set[int]) -> None:
        """Read again whatever holds a parameter whose id is in `changed`."""

    @abstractmethod
    def admissible(self, step: Array) -> Array:
        """`step`, with its geometric mean wherever a formula needs one step for a whole block."""

    @abstractmethod
    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        """Each constraint's multiplier at the prox of `v`, by id, as its `.dual_value` would be."""

    def conic_part(self) -> tuple[Any, Indices] | None:
        """The `ConicProx` of the entries that take the conic path, and those entries."""
        return None

    def auxiliary(self, v: Array, step: Step) -> dict[int, Array]:
        """Each auxiliary variable's value at the prox of `v`, by id."""
        return {}

    def derivative(self, v: Array, step: Step) -> Array | None:
        """The diagonal of a generalised Jacobian in `v` if the prox acts entry by entry."""
        return None


class OneStepProx(FlatProx):
    """A prox whose structure is unknown, so that all entries form one group with one step."""

    def __init__(self, size: int) -> None:
        self.groups = np.zeros(size, dtype=np.intp)

    @abstractmethod
    def at(self, v: Array, step: float) -> Array:
        """A new array holding the prox."""

    def __call__(self, v: Array, step: Step) -> Array:
        return self.at(v, float(step[0] if isinstance(step, np.ndarray) else step))

    def admissible(self, step: Array) -> Array:
        return np.full(step.size, np.exp(np.log(step).mean()))
