"""From what a user passes as `method` to a `Method`."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from typing import Any

from mvi_cvx import methods
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle

#: Every exported method, by name.
BY_NAME: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (getattr(methods, export) for export in methods.__all__)
    if issubclass(kind, Method) and kind.name
}


class _Generator(Method):
    """A user's generator function `f(oracle, x0)`."""

    def __init__(self, function: Callable[[Oracle, Array], Any]) -> None:
        self._function = function
        named = getattr(function, "func", function)  # A functools.partial has no name.
        self.name = getattr(named, "__name__", type(named).__name__)  # type: ignore[misc]

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate | Array]:
        iterates = self._function(oracle, x.copy())
        if not isinstance(iterates, Iterator):
            raise TypeError(
                f"The method {self.name} must yield its iterates, "
                f"but it returned {type(iterates).__name__}."
            )
        return iterates


def resolve(method: object) -> Method:
    """A `Method` from a name, a `Method` or its class, or a generator function `f(oracle, x0)`."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if callable(method):
        return _Generator(method)
    names = ["auto", *sorted(BY_NAME)]
    choices = (
        f"Give one of {', '.join(map(repr, names))}; an object such as mvi_cvx.RIPCM(); "
        "or a generator function f(oracle, x0)."
    )
    if not isinstance(method, str):
        raise TypeError(f"{method!r:.80} is not a method. {choices}")
    if method in BY_NAME:
        return BY_NAME[method]()
    close = get_close_matches(method.lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if method.isupper() and not close:
        hint = f" For a solver of CVXPY's, write solver={method!r:.80}."
    raise ValueError(f"There is no method {method!r:.80}.{hint} {choices}")
