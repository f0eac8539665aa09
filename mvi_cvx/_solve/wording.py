"""The messages of a solve, in the words of a `Problem`: T, g, C and `constraints[i]`.

The driver reports how an attempt ended as data. A front end whose users write no T, g or C, such as
a game, a market or a circuit, overrides the words and the names here.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.certificate import Errors, Place, RowErrors
from mvi_cvx._check.report import Check, WorstError
from mvi_cvx._model.declared import Declared
from mvi_cvx._solve.termination import Cause, Termination
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _MessageSettings:
    max_entries: int = 3  #: A message names at most so many entries of x,
    max_constraints: int = 8  #: and so many constraints, or variables.
    #: An entry counts as diverging if |direction[i]| exceeds this * max |direction|.
    diverging_fraction: float = 1e-6


_SETTINGS = _MessageSettings()


class Wording:
    #: What T and g are called.
    operator, convex_term = "T", "g"
    empty_set = "C is empty."
    #: What to do about a problem that has no solution.
    no_solution = "bound C, or check T"
    give_start = "Give an x0 near a solution."
    undefined_start = "Give an x0 at which T is defined."
    method_ended = "The method ended before reaching the tolerance."
    single_precision = (
        "T returned float32, which is good to about 1e-7 of its terms. Compute it in float64, or "
        "set tol to 1e-4."
    )
    wrong_prox = (
        "The point that your prox leads to does not solve the problem with the declared g and "
        "constraints. Test the prox with verify_prox."
    )

    def __init__(self, declared: Declared) -> None:
        self._declared = declared

    def entry(self, index: int) -> str:
        return self._declared.layout.entry_name(index)

    def constraint(self, index: int) -> str:
        return self._declared.constraint_name(index)

    def passed(self, error: float) -> str:
        return f"Checked to a relative error of {error:.1e}."

    def termination(self, termination: Termination, start_matters: bool = False) -> str:
        """Why an attempt ended without an answer, and what to do about it.

        `start_matters` if T is nonlinear or not monotone. A failure then says little about
        whether there is a solution.
        """
        entries = "" if termination.direction is None else self.diverging(termination.direction)
        match termination.cause:
            case Cause.EMPTY_SET:
                return f"{self.empty_set} {self.failure(termination.error)}".strip()
            case Cause.RAY:
                return (
                    f"There is a ray of descent, along which {entries} can grow without bound. "
                    f"So there is no solution: {self.no_solution}."
                )
            case Cause.SAMPLED_RAY:
                return (
                    f"There seems to be a ray of descent, along which {entries} can grow without "
                    f"bound. {self.give_start} If that does not help: {self.no_solution}."
                )
            case Cause.ASYMPTOTE:
                return (
                    f"{entries} can follow an asymptote, on which the residual tends to zero but "
                    f"never vanishes. The problem seems to have no solution: {self.no_solution}."
                )
            case Cause.GROWTH if start_matters:
                return (
                    f"The iterates grew without bound, at {entries}. {self.give_start} If that "
                    f"does not help: {self.no_solution}."
                )
            case Cause.NO_PROGRESS if start_matters:
                return (
                    f"No progress in {termination.iterations} iterations. {self.give_start} If the "
                    "error is small already, tol may be below what rounding allows."
                )
            case Cause.GROWTH:
                return (
                    f"The iterates grew without bound, at {entries}. The problem may have no "
                    f"solution: {self.no_solution}."
                )
            case Cause.NO_PROGRESS:
                return (
                    f"No progress in {termination.iterations} iterations. The problem may have no "
                    "solution, or tol may be below what rounding allows."
                )
            case Cause.UNDEFINED if not termination.iterations:
                return f"{self.failure(termination.error)} {self.undefined_start}"
            case Cause.UNDEFINED | Cause.BREAKDOWN:
                return self.failure(termination.error)
            case Cause.ITERATION_LIMIT:
                return f"Stopped at {termination.iterations} iterations. Raise max_iter."
            case Cause.TIME_LIMIT:
                return "The time limit was reached. Raise time_limit."
            case Cause.CALLBACK:
                return "The callback stopped the solve."
            case Cause.INTERRUPT:
                return "Interrupted by Ctrl-C."
            case _:
                return self.method_ended

    def failure(self, error: Exception | None) -> str:
        """An `EmptySetError`, `UndefinedError`, `ProxError` or `FloatingPointError`."""
        return str(error)

    def not_monotone(self, inner: float) -> str:
        return (
            f"T is not monotone: <Tu - Tv, u - v> = {inner:.2g} at two iterates, so convergence "
            "is not assured. Check T's sign, or try another x0."
        )

    def conflict(self, indices: tuple[int, ...], others: str) -> str:
        """`others` names what takes part besides the constraints."""
        names = [
            *map(self.constraint, indices[: _SETTINGS.max_constraints]),
            *([others] if others else []),
        ]
        more = len(indices) - _SETTINGS.max_constraints
        if not names:
            return self.empty_set
        if len(names) == 1:
            return f"{self.empty_set} No point meets {names[0]}."
        return f"{self.empty_set} These conflict: {_listed(names, more)}."

    def diverging(self, ray: Array) -> str:
        """The entries that move along the ray: the largest of each variable, then the rest."""
        layout, sizes = self._declared.layout, np.abs(np.nan_to_num(ray))
        moving = sizes > _SETTINGS.diverging_fraction * sizes.max()
        leaders = [at.start + int(sizes[at].argmax()) for at in layout.slices if moving[at].any()]
        rest = [int(j) for j in np.argsort(-sizes)[: _SETTINGS.max_entries] if moving[j]]
        chosen = list(dict.fromkeys(sorted(leaders, key=lambda j: -sizes[j]) + rest))
        chosen = chosen[: max(_SETTINGS.max_entries, min(len(leaders), _SETTINGS.max_constraints))]
        return _listed(list(map(self.entry, chosen)), int(moving.sum()) - len(chosen))

    def largest_errors(self, errors: Errors, tol: float) -> str:
        found = [
            (part.values[row], name, part.place(int(row)))
            for name, part in errors._asdict().items()
            for row in np.argsort(-np.nan_to_num(part.values, nan=np.inf))[: _SETTINGS.max_entries]
            if not part.values[row] <= tol
        ]
        worst: dict[str, str] = {}
        for value, name, place in sorted(found, key=lambda each: -each[0]):
            worst.setdefault(self._place(place), f"{name} {value:.1e}")
        names = [
            f"{place} ({error})" for place, error in list(worst.items())[: _SETTINGS.max_entries]
        ]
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
        text = self.convex_term if place.text == "g" else place.text
        if place.entry is None:
            return text
        return f"{text} at {self.entry(place.entry)}" if text else self.entry(place.entry)


def _listed(names: list[str], more: int = 0) -> str:
    *first, last = [*names, *([f"{more} more"] if more > 0 else [])] or [""]
    return f"{', '.join(first)} and {last}" if first else last
