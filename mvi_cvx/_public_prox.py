"""The prox as users call it."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import inf, isfinite
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._copies.redeclared import Redeclared
from mvi_cvx._copies.released import prox_state
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._errors import ModelError
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.build import build_prox
from mvi_cvx._types import Array, Multiplier, Point, PointLike


class Prox(Redeclared):
    """`prox(v, step)` is the u in C that minimises `step * g(u) + |u - v|² / 2`.

    x: a CVXPY variable, or a list of them. Other variables in g and the constraints are
        minimised out.
    g: a convex scalar CVXPY expression. Parameters are read again at each call.
    constraints: the CVXPY constraints that, with x's attributes, make up C.
    closed_form: whether to use a closed form where one is proved to apply. If False, every call
        takes the conic path.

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
    ) -> None:
        self._closed_form = closed_form
        model = self._model = Declaration(x, g, constraints)
        self._flat = build_prox(model.layout, model.g, model.constraints, closed_form=closed_form)

    @property
    def kind(self) -> str:
        """Either "closed_form" or "conic"."""
        return self._current().kind

    @property
    def reason(self) -> str:
        """Which path each part of the model takes, and why."""
        return self._current().reason

    def __call__(self, v: PointLike, step: float = 1.0) -> Point:
        return self._model.layout.unflatten(self._flat(self._prepare(v, step), float(step)))

    def multipliers(self, v: PointLike, step: float = 1.0) -> tuple[Multiplier | None, ...]:
        """The constraints' multipliers in `g(u) + |u - v|² / (2 step)`, in their order."""
        found = self._flat.multipliers(self._prepare(v, step), float(step))
        return tuple(found.get(constraint.id) for constraint in self._model.constraints)

    def _prepare(self, v: PointLike, step: float) -> Array:
        if not 0 < step < inf:
            raise ValueError(f"step must be positive and finite, not {step!r}.")
        flat = self._model.layout.flatten(v, "v")
        if not isfinite(flat.dot(flat)) and not np.isfinite(flat).all():
            raise ValueError("v holds NaN or inf.")
        if self._model.parameters.parameters and self._model.parameters.changed():
            self._flat.refresh()
        return flat

    def _current(self) -> FlatProx:
        """The path can depend on the parameters' values, but may be asked before they have any."""
        with suppress(ModelError):
            if self._model.parameters.changed():
                self._flat.refresh()
        return self._flat

    def _arguments(self) -> dict[str, Any]:
        model, layout = self._model, self._model.layout
        x = layout.variables[0] if layout.single else layout.variables
        declared = {"x": x, "g": model.g, "constraints": model.constraints}
        return declared | {"closed_form": self._closed_form}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(prox_state(state) if "_flat" in state else state)

    def __repr__(self) -> str:
        return f"Prox({self.reason})"
