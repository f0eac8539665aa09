"""The prox as users call it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf, isfinite
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from mvi_cvx._copies.redeclared import Redeclared
from mvi_cvx._copies.released import prox_state
from mvi_cvx._cvxpy.build import Proxes
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.prox.solvers import chosen_solver
from mvi_cvx._errors import ModelError
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._types import Array, Multiplier, Point, PointLike

_Answer = TypeVar("_Answer")


class Prox(Redeclared):
    """`prox(v, step)` is the u in C that minimises `step * g(u) + |u - v|² / 2`.

    x: a CVXPY variable, or a list of them. Other variables in g and the constraints are
        minimised out.
    g: a convex scalar CVXPY expression. Parameters are read again at each call.
    constraints: the CVXPY constraints that, with x's attributes, make up C.
    closed_form: whether to use a closed form where one is proved to apply. If False, every call
        takes the conic path, or goes to `solver`.
    solver: any solver that CVXPY has, to answer the calls where no closed form does.
    solver_opts: its options. By default it is asked for the best accuracy that it can reach.

    In a call, `v` has the shape of x (for a list, one array for each variable), and `step` is
    positive.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(3)
    >>> prox = mvi.Prox(x, cp.norm1(x), [x <= 2])
    >>> prox([5.0, 0.25, -3.0], step=0.5) + 0
    array([ 2. ,  0. , -2.5])
    >>> prox.kind
    'closed_form'
    """

    def __init__(
        self,
        x: cp.Variable | Sequence[cp.Variable],
        g: cp.Expression | float | None = None,
        constraints: Iterable[cp.Constraint | bool] = (),
        *,
        closed_form: bool = True,
        solver: str | None = None,
        solver_opts: Mapping[str, object] | None = None,
    ) -> None:
        self._closed_form, self._solver = closed_form, chosen_solver(solver, solver_opts)
        self._model = Declaration(x, g, constraints)
        self._kept: tuple[Proxes, FlatProx | None] | None = None
        # Parameters may get their values later.
        if all(stored_value(parameter) is not None for parameter in self._model.parameters):
            proxes = Proxes(self._model, closed_form=closed_form)
            self._kept = proxes, None if solver is None else proxes.answering(self._solver)

    @property
    def problem(self) -> cp.Problem:
        """The prox as a DPP problem, whose parameters are named "1/step" and "v/step"."""
        return self._using(lambda proxes, prox: proxes.parametrised.problem)

    @property
    def kind(self) -> str:
        """What answers the calls: "closed_form", "conic" or "cvxpy"."""
        return self._using(lambda proxes, prox: prox.kind)

    @property
    def reason(self) -> str:
        """Which path each part of the model takes, and why."""
        return self._using(lambda proxes, prox: prox.reason)

    def __call__(self, v: PointLike, step: float = 1.0) -> Point:
        flat = self._checked(v, step)
        return self._model.layout.unflatten(
            self._using(lambda proxes, prox: prox(flat, float(step)))
        )

    def multipliers(self, v: PointLike, step: float = 1.0) -> tuple[Multiplier | None, ...]:
        """The constraints' multipliers in `g(u) + |u - v|² / (2 step)`, in their order."""
        flat = self._checked(v, step)
        found = self._using(lambda proxes, prox: prox.multipliers(flat, float(step)))
        return tuple(found.get(constraint.id) for constraint in self._model.constraints)

    def _checked(self, v: PointLike, step: float) -> Array:
        if not 0 < step < inf:
            raise ValueError(f"step must be positive and finite, not {step!r}.")
        flat = self._model.layout.flatten(v, "v")
        if not isfinite(flat.dot(flat)) and not np.isfinite(flat).all():
            raise ValueError("v holds NaN or inf.")
        return flat

    def _using(self, action: Callable[[Proxes, FlatProx], _Answer]) -> _Answer:
        """The proxes are put back only after the action, so an exception leaves none half done."""
        kept, self._kept = self._kept, None
        proxes, prox = kept or (Proxes(self._model, closed_form=self._closed_form), None)
        changed = self._model.parameters and kept and proxes.refresh()
        if prox is None or (changed and (prox.kind != "cvxpy" or proxes.own.kind != "conic")):
            prox = proxes.answering(self._solver)
        answer = action(proxes, prox)
        self._kept = proxes, prox
        return answer

    def _arguments(self) -> dict[str, Any]:
        model, layout = self._model, self._model.layout
        x = layout.variables[0] if layout.single else layout.variables
        declared = {"x": x, "g": model.g, "constraints": model.constraints}
        if self._solver is not None:
            declared |= {"solver": self._solver.solver, "solver_opts": self._solver.options}
        return declared | {"closed_form": self._closed_form}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(prox_state(state) if "_flat" in state else state)

    def __repr__(self) -> str:
        try:
            return f"Prox({self.reason})"
        except ModelError as error:
            return f"Prox({error})"
