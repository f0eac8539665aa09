"""What a coupled closed form and its rule provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mvi_cvx._prox.closed_form.arrays import has_repeats
from mvi_cvx._prox.closed_form.pieces import Coupling, NoClosedForm
from mvi_cvx._prox.closed_form.separable.profile import Profile
from mvi_cvx._types import Array, Indices, Step

Kind = TypeVar("Kind", bound=Coupling)


class Duals(NamedTuple):
    slots: Indices
    values: Array
    #: The normal to the bounds, if the form enforces them: positive on an upper bound.
    normal: Array | None = None


@dataclass
class CoupledForm(ABC):
    """The prox of many disjoint groups at once, one in each row of `columns`.

    A form acts on the result of the entrywise prox, which has dealt with linear terms and squares.
    Its arrays all have a row for each group, so that forms of equal width can be joined.
    """

    columns: Indices

    #: What the user is told.
    name = ""
    #: Whether the formula needs one step for a whole group. It then gets a float or a column.
    one_step = True
    #: Whether it acts before the entrywise prox instead.
    first = False

    @abstractmethod
    def __call__(self, y: Array, step: Step) -> Array:
        """The prox of `y`, which has the shape of `columns` and is left alone."""

    def duals(self, y: Array, step: Step) -> Duals | None:
        return None

    def is_empty(self) -> bool:
        return False


class FactorCache:
    """Keeps the factorisations that the last plan used, for the next one."""

    def __init__(self) -> None:
        self._kept: dict[Any, Any] = {}
        self._used: dict[Any, Any] = {}

    def of(self, factorise: Callable[[Array], Any], matrix: Array) -> Any:
        key = factorise, matrix.shape, matrix.tobytes()
        if key not in self._used:
            self._used[key] = self._kept[key] if key in self._kept else factorise(matrix)
        return self._used[key]

    def forget_unused(self) -> None:
        self._kept, self._used = self._used, {}


class CoupledBlock(NamedTuple):
    """Couplings that share entries with one another, and with no other coupling."""

    couplings: list[Coupling]
    profile: Profile
    factors: FactorCache

    def only(self, kind: type[Kind]) -> Kind | None:
        """The block's one coupling, if it has just one and that is a `kind`."""
        coupling = self.couplings[0]
        return coupling if len(self.couplings) == 1 and isinstance(coupling, kind) else None


#: Returns None if the block is not its kind; raises `NoClosedForm` if a precondition fails.
Rule = Callable[[CoupledBlock], list[CoupledForm] | None]


def require_disjoint(columns: Indices) -> None:
    if has_repeats(columns):
        raise NoClosedForm("it repeats an index")


def row_sums(values: Array) -> Array:
    return np.add.reduce(values, axis=-1, keepdims=True)


def row_norms(values: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", values, values))[:, None]
