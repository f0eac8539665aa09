"""The contract between a method and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, NoReturn, Protocol, TypeAlias

from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array


class Oracle(Protocol):
    """The problem as a method sees it: flat vectors in and out, and every call counted.

    `solve` makes one and hands it to the method.

    >>> import mvi_cvx as mvi
    >>> def descend(oracle, x):
    ...     step = 1 / oracle.lipschitz(x)
    ...     while True:
    ...         x = oracle.prox(x - step * oracle.T(x), step)
    ...         yield x
    >>> mvi.problems.harker().problem.solve(descend).x.round(3)
    array([5., 9.])
    """

    def T(self, x: Array) -> Array:
        """T x. Raises `UndefinedError` where T has no finite value."""

    def prox(self, v: Array, step: float) -> Array:
        """The prox of `step * g` over C, at v."""

    def retreat(self, x: Array) -> tuple[Array, Array]:
        """(x, T x), or where T is undefined, a nearby point at which it is defined and its T."""

    def lipschitz(self, x: Array) -> float:
        """A positive estimate of T's Lipschitz constant near x."""


class Iterate(NamedTuple):
    """A method's candidate answer, with the step that made it. A bare array will also do.

    x: the candidate, a flat vector; a point of C if the method has one.
    step: the step, for the result's history.
    state: the method's own main sequence, where that is not the candidate.

    >>> import mvi_cvx as mvi
    >>> def descend(oracle, x):
    ...     while True:
    ...         x = oracle.prox(x - 0.25 * oracle.T(x), 0.25)
    ...         yield mvi.methods.Iterate(x, step=0.25)
    >>> mvi.problems.harker().problem.solve(descend).history[-1].step
    0.25
    """

    x: Array
    step: float = float("nan")
    state: Array | None = None


class Method(ABC):
    """Parameters, and a generator of iterates. The driver decides when to stop.

    A subclass sets `name` and writes `iterate`, which works on the problem through an `Oracle`.

    >>> import mvi_cvx as mvi
    >>> class Descent(mvi.methods.Method):
    ...     name = "descent"
    ...     def iterate(self, oracle, x):
    ...         while True:
    ...             x = oracle.prox(x - 0.25 * oracle.T(x), 0.25)
    ...             yield x
    >>> result = mvi.problems.harker().problem.solve(Descent())
    >>> result.method, result.x.round(3)
    ('descent', array([5., 9.]))
    """

    name: ClassVar[str] = ""
    _takes_g: ClassVar[bool] = True

    @abstractmethod
    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate | Array]:
        """Yield one candidate per iteration, starting from x, with `oracle` for T and the prox."""


class UnsuitedMethodError(ModelError):
    """A method for projections has met a g."""


def refuse_g(method: Method, evidence: str) -> NoReturn:
    raise UnsuitedMethodError(
        f"The method {method.name} only projects on C and cannot take a g, but {evidence}. Use "
        '"extragradient" or "pcm", which take any g. The gradient of a smooth g can also go into '
        "T, and an indicator function into the constraints."
    )


#: What `solve` takes as a method: a name, a `Method` or its class, or a generator function.
MethodLike: TypeAlias = (
    str | Method | type[Method] | Callable[[Oracle, Array], Iterator[Iterate | Array]]
)
