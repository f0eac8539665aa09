"""The contract between a method and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from mvi_cvx._types import Array


class Oracle(Protocol):
    """The problem as a method sees it: flat vectors in and out, and every call counted."""

    def T(self, x: Array) -> Array:
        """T x. Raises `UndefinedError` where T has no finite value."""

    def prox(self, v: Array, step: float) -> Array:
        """The prox of `step * g` over C."""

    def retreat(self, x: Array) -> tuple[Array, Array]:
        """(x, T x), or where T is undefined, a nearby point at which it is defined and its T."""

    def lipschitz(self, x: Array) -> float:
        """A positive estimate of T's Lipschitz constant near x."""


class Iterate(NamedTuple):
    """A method's candidate answer, with the step that made it. A bare array will also do."""

    x: Array
    step: float = float("nan")
    #: The method's own main sequence, where that is not the candidate.
    state: Array | None = None


class Method(ABC):
    """Parameters, and a generator of iterates. The driver decides when to stop."""

    name: ClassVar[str] = ""

    @abstractmethod
    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate | Array]:
        """Yield one candidate per iteration, starting from x."""


#: What `solve` takes as a method: a name, a `Method` or its class, or a generator function.
MethodLike: TypeAlias = (
    str | Method | type[Method] | Callable[[Oracle, Array], Iterator[Iterate | Array]]
)
