"""The derivative of a quantity at one solution, with every test of whether it exists.

`implicit` tests the constraints and the kinks of g. Here the functions R and q themselves are
tested: their directional derivatives must agree on the two sides of the solution, along the path
(w(p), p) that it takes for a generic change of p.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._operator.function import FunctionOperator
from mvi_cvx._sensitivity.implicit import (
    KinkError,
    NotUniqueError,
    Partials,
    total_derivative,
)
from mvi_cvx._sensitivity.linearised import ActiveSet, LinearisedKKT
from mvi_cvx._sensitivity.point import SolutionPoint, central_point
from mvi_cvx._sensitivity.smoothness import require_smooth
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _KinkSettings:
    #: The natural size of p_k (its typical magnitude) is 1 / max_i(|R_p|_ik / the scale of row i),
    min_natural_size: float = 1e-2  #: but at least this times |p_k|,
    max_natural_size: float = 1e3  #: and at most this times max(|p_k|, 1).
    max_error: float = 1e-7  #: A point with a larger KKT error is not differentiated.
    side_step: float = 1e-8  #: The two sides are this many natural sizes from p.
    #: The derivative there may differ from that at p by this times the sum of its terms.
    agreement: float = 1e-5


_SETTINGS = _KinkSettings()

#: R and q at a solution.
Functions = Callable[[ActiveSet], tuple[Partials, Partials]]


class Derivative:
    """`bounds` are those on p. Where p is on one, only the side within them counts."""

    def __init__(
        self, point: SolutionPoint, functions: Functions, p: Array, bounds: tuple[Array, Array]
    ) -> None:
        self.point, self._functions, self._p, self._bounds = point, functions, p, bounds
        self._active = ActiveSet(point)
        self._has_function = isinstance(point.system.oracle.model.operator, FunctionOperator)
        self.residual, self.quantity = functions(self._active)

    def on_one_piece(self) -> Array:
        """The derivative with the weakly active constraints left out, as an optimiser needs it."""
        return total_derivative(self._active, self.residual, self.quantity, self._p.size, True)

    def checked(self) -> Array:
        """Raises `KinkError` or `NotUniqueError` unless the quantity is differentiable."""
        try:
            return self._checked_here()
        except (KinkError, NotUniqueError):
            has_weak_constraints = len(self._active.pieces()) > 1
            point = central_point(self.point) if has_weak_constraints else None
            if point is None or point.error > _SETTINGS.max_error:
                raise
        return Derivative(point, self._functions, self._p, self._bounds)._checked_here()

    @cached_property
    def natural_sizes(self) -> Array:
        """For each entry of p, about the change that alters a row of R by as much as its terms."""
        sizes = np.abs(np.nan_to_num(self._p, posinf=0.0, neginf=0.0))
        weights = probes(self.point.w.size) / self._active.residual_scales
        lengths = np.abs([self.residual.backward(each)[1] for each in weights]).max(axis=0)
        natural = np.minimum(1 / lengths, _SETTINGS.max_natural_size * np.maximum(sizes, 1.0))
        natural = np.maximum(natural, _SETTINGS.min_natural_size * sizes)
        return np.where((lengths > 0) & (natural > 0), natural, np.where(sizes, sizes, 1.0))

    def inward(self, dp: Array) -> Array:
        """dp with the sign changed in each entry where p + dp would cross a bound."""
        lower, upper = self._bounds
        dp = np.where((self._p + dp < lower) | (self._p + dp > upper), -dp, dp)
        return np.where((lower < upper) & np.isfinite(self._p), dp, 0.0)

    def _checked_here(self) -> Array:
        if self.point.error > _SETTINGS.max_error:
            raise SensitivityError("No multipliers were found that are accurate enough to use.")
        active_set = self._active
        slopes = total_derivative(active_set, self.residual, self.quantity, self._p.size, False)
        if self._has_function or self.residual.may_have_kinks or self.quantity.may_have_kinks:
            try:
                self._require_no_kink(LinearisedKKT(active_set, active_set.pieces()[0], False))
            except np.linalg.LinAlgError:
                raise NotUniqueError from None
        return slopes

    def _require_no_kink(self, system: LinearisedKKT) -> None:
        """(dq/dp) dp must not change when R and q are linearised at (w + dw, p + dp) instead."""
        active_set, point, quantity = self._active, self.point, self.quantity

        def response(r: Array) -> Array:
            return -active_set.to_user(system.solve(active_set.from_user(r))[0])

        generic = _SETTINGS.side_step * self.natural_sizes * probes(self._p.size)[0]
        for dp in (self.inward(generic), self.inward(-generic)):
            dw, changes = response(self.residual.forward(None, dp)), []
            for function in (self.residual, quantity):
                moved = function.moved(dw, dp) if function.may_have_kinks else function
                if moved is None:
                    raise KinkError("The model itself, or what is asked of it, jumps here.")
                changes.append(moved.forward(dw, dp) - function.forward(dw, dp))
            change = changes[1] + quantity.forward(response(np.nan_to_num(changes[0])), None)
            terms = _SETTINGS.side_step * self.quantity_scales + np.abs(
                [quantity.forward(dw, None), quantity.forward(None, dp)]
            ).sum(axis=0)
            is_defined = np.isfinite(norm_inf(changes[0]))
            if not (is_defined and (np.abs(change) <= _SETTINGS.agreement * terms).all()):
                raise KinkError("The model itself, or what is asked of it, has a kink here.")
        if self._has_function:
            # The Jacobian must also hold where an arbitrary change of T would move x.
            data, arbitrary = point.scaled.data, np.zeros(dw.size)
            arbitrary[: data.width] = data.lift(probes(point.x.size)[0])
            moves = dw, active_set.to_user(system.solve(arbitrary)[0])
            require_smooth(point, [data.point(move[: data.width]) for move in moves])

    @cached_property
    def quantity_scales(self) -> Array:
        """About how far each entry of q moves if z and y move by their own sizes."""
        moves = (
            self.point.primal_size * self._active.to_user(v) for v in probes(self.point.w.size)
        )
        sizes = np.abs([self.quantity.forward(move, None) for move in moves]).max(axis=0)
        return np.nan_to_num(sizes, posinf=0.0)
