"""How messages speak of a model. A game or a market has words of its own."""

import numpy as np

from mvi_cvx._check.certificate import Errors, Place, RowErrors
from mvi_cvx._check.report import Check, WorstError
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._types import Array

# A message names at most this many entries, or constraints.
_ENTRIES, _CONSTRAINTS = 3, 8
# An entry runs off with the others if it has this share of the ray.
_SHARE_OF_RAY = 1e-6


class Wording:
    no_solution = "bound C, or check T"
    undefined_start = "Give an x0 at which T is defined."

    def __init__(self, declared: Declaration) -> None:
        self._declared = declared

    def entry(self, index: int) -> str:
        return self._declared.layout.entry_name(index)

    def constraint(self, index: int) -> str:
        return self._declared.constraint_name(index)

    def not_monotone(self, inner: float) -> str:
        return (
            f"T is not monotone: <Tu - Tv, u - v> = {inner:.2g} at two iterates, so convergence "
            "is not assured. Check T's sign, or try another x0."
        )

    def conflict(self, indices: tuple[int, ...], others: str) -> str:
        """`others` names what takes part besides the constraints."""
        names = [*map(self.constraint, indices[:_CONSTRAINTS]), *([others] if others else [])]
        more = len(indices) - _CONSTRAINTS
        if len(names) == 1:
            return f"No point meets {names[0]}."
        return f"These conflict: {_listed(names, more)}."

    def running_off(self, ray: Array) -> str:
        """The entries that have a share in the ray: the largest of each variable, then the rest."""
        layout, sizes = self._declared.layout, np.abs(np.nan_to_num(ray))
        moving = sizes > _SHARE_OF_RAY * sizes.max()
        leaders = [at.start + int(sizes[at].argmax()) for at in layout.slices if moving[at].any()]
        rest = [int(j) for j in np.argsort(-sizes)[:_ENTRIES] if moving[j]]
        chosen = list(dict.fromkeys(sorted(leaders, key=lambda j: -sizes[j]) + rest))
        chosen = chosen[: max(_ENTRIES, min(len(leaders), _CONSTRAINTS))]
        return _listed(list(map(self.entry, chosen)), int(moving.sum()) - len(chosen))

    def largest_errors(self, errors: Errors, tol: float) -> str:
        found = [
            (part.values[row], name, part.place(int(row)))
            for name, part in errors._asdict().items()
            for row in np.argsort(-np.nan_to_num(part.values, nan=np.inf))[:_ENTRIES]
            if not part.values[row] <= tol
        ]
        worst: dict[str, str] = {}
        for value, name, place in sorted(found, key=lambda each: -each[0]):
            worst.setdefault(self._place(place), f"{name} {value:.1e}")
        names = [f"{place} ({error})" for place, error in list(worst.items())[:_ENTRIES]]
        return f"The largest errors are at {_listed(names)}." if names else ""

    def check(self, errors: Errors) -> Check:
        return Check(*map(self._worst, errors))

    def _worst(self, errors: RowErrors) -> WorstError:
        if not errors.worst:
            return WorstError(0.0)
        return WorstError(errors.worst, self._place(errors.place(int(errors.values.argmax()))))

    def _place(self, place: Place) -> str:
        if place.constraint is not None:
            return self.constraint(self._declared.index_of(place.constraint))
        if place.entry is None:
            return place.text
        return (
            f"{place.text} at {self.entry(place.entry)}" if place.text else self.entry(place.entry)
        )


def _listed(names: list[str], more: int = 0) -> str:
    *first, last = [*names, *([f"{more} more"] if more > 0 else [])] or [""]
    return f"{', '.join(first)} and {last}" if first else last
