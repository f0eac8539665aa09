"""How a `Problem` takes part in sweeps and copies."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._affine import Affine
from mvi_cvx._copies.captured import cvxpy_objects
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._operator import Operator
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._proximable import Proximable
from mvi_cvx._sweep.sweepable import Sweepable
from mvi_cvx._types import Array, Point

# Relative to x: far enough for T to leave zero, near enough to stay in its domain as a rule.
_BESIDE = 0.125


class SweepableProblem(Sweepable):
    _solve_state = ("_last_solution",)

    _declared: Declaration
    _T: Any
    _jacobian: Callable[..., Any] | None
    _prox: Callable[..., Any] | None
    _operator: Operator
    _proximable: Proximable | None
    _user_prox: FlatProx | None

    def parameters(self) -> list[cp.Parameter]:
        """The parameters in T, g and the constraints, except those that only a function reads."""
        return list(self._visible_parameters)

    @cached_property
    def _visible_parameters(self) -> list[cp.Parameter]:
        parts = () if callable(self._T) else cvxpy_objects(self._T)
        in_operator = (part for part in parts if isinstance(part, cp.Parameter))
        return parameters_of([*in_operator, *self._declared.parameters])

    @property
    def _has_functions(self) -> bool:
        implicit = isinstance(self._T, Affine) and isinstance(self._T.M, LinearOperator)
        return callable(self._T) or implicit or self._user_prox is not None

    def _arguments(self) -> dict[str, Any]:
        declared, layout = self._declared, self._declared.layout
        return {
            "x": layout.variables[0] if layout.single else layout.variables,
            "T": self._T,
            "g": self._proximable or declared.g,
            "constraints": declared.constraints,
            "jacobian": self._jacobian,
            "prox": self._prox,
        }

    def _unknowns(self) -> Sequence[cp.Variable]:
        return self._declared.layout.variables

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]:
        return *self._unknowns(), *self._declared.auxiliary, *self._declared.constraints

    def _may_use(self, parameter: cp.Parameter) -> bool:
        return self._has_functions or super()._may_use(parameter)

    def _probe(self, x: Point) -> Array:
        """The user's functions at x, and beside it: at x itself T may be zero whatever it reads."""
        values = [super()._probe(x)]
        if self._has_functions:
            flat = self._declared.layout.flatten(x, "x")
            self._operator.refresh()
            for point in (flat, flat + _BESIDE * (np.abs(flat).max() or 1.0)):
                values.append(self._operator(point))
                if self._user_prox is not None:
                    values.append(self._user_prox(point - values[-1], 1.0))
        return np.concatenate(values)
