"""One iterate of the splitting, with its KKT residuals as the check reads them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._types import Array, Indices


@dataclass(eq=False)
class SplitIterate:
    """A prox output u = (z, w) with its exact subgradient. All else is computed when asked for.

    z is x, then any auxiliary unknowns. The conditions are T x + subgradient = 0, where T x is
    padded with zeros to the length of z, and row_residual = 0. Complementarity is exact.
    """

    splitting: Splitting
    #: u is the prox of `argument` at `steps`.
    argument: Array
    steps: Array
    u: Array
    #: The nearest point with w = A z - b, and its multipliers of the rows.
    feasible: Array
    row_estimate: Array

    @property
    def x(self) -> Array:
        return self.u[: self.splitting.size]

    @property
    def z(self) -> Array:
        return self.u[: self.splitting.width]

    @cached_property
    def residual(self) -> float:
        """A cheap stand-in for the natural residual, in the user's units."""
        primal, width = self.u - self.feasible, self.splitting.width
        dual = primal / self.steps
        dual[width:][self.splitting.equalities] = 0.0
        return max(norm_inf(primal), norm_inf(dual))

    @property
    def is_at_rounding(self) -> bool:
        """Whether the two halves of the step agree as well as they can."""
        return norm_inf(self.u - self.feasible) <= LINEAR_SOLVE * norm_inf(self.argument)

    @cached_property
    def y(self) -> Array:
        """A subgradient of h at w. On an equality any number is one, so it takes the newest."""
        own = self.subgradient_at_u[self.splitting.width :]
        return np.where(self.splitting.equalities, self.row_estimate, own)

    @cached_property
    def subgradient(self) -> Array:
        """An element of ∂f(z) + A'y."""
        splitting = self.splitting
        total = self.subgradient_at_u[: splitting.width] + splitting.transposes[0] @ self.y
        return total if splitting.P is None else total + splitting.P @ self.z

    @cached_property
    def subgradient_terms(self) -> Array:
        """The sum of the absolute values of the terms of `subgradient`."""
        splitting, width = self.splitting, self.splitting.width
        profile = splitting.formula.profile
        sizes = splitting.magnitudes(np.append(self.subgradient_at_u[:width], self.y))
        sizes += np.abs(profile.slope) + profile.curvature * np.abs(self.u)
        total = sizes[:width] + splitting.transposes[1] @ sizes[width:]
        return total if splitting.P is None else total + abs(splitting.P) @ np.abs(self.z)

    @cached_property
    def row_residual(self) -> Array:
        splitting = self.splitting
        return splitting.A @ self.z - splitting.b - self.u[splitting.width :]

    @property
    def x_terms(self) -> Array:
        """|x|, but an entry of a decomposed matrix is only as accurate as the largest."""
        return self._magnitudes[: self.splitting.size]

    @cached_property
    def _magnitudes(self) -> Array:
        return self.splitting.magnitudes(self.u)

    @cached_property
    def row_terms(self) -> Array:
        """|A||z| + |b| + |w|."""
        splitting, sizes, width = self.splitting, self._magnitudes, self.splitting.width
        return splitting.absolute_A @ sizes[:width] + np.abs(splitting.b) + sizes[width:]

    @property
    def row_blocks(self) -> Indices:
        return self.splitting.row_blocks

    @property
    def row_owners(self) -> Indices:
        return self.splitting.row_owners

    def multipliers(self) -> dict[int, Any]:
        """Each constraint's multiplier by id, as its `.dual_value` would be."""
        width = self.splitting.width
        argument = self.argument.copy()
        argument[width:] = np.where(
            self.splitting.equalities,
            self.u[width:] + self.steps[width:] * self.y,
            argument[width:],
        )
        with np.errstate(all="ignore"):
            return self.splitting.multipliers(argument, self.steps, self.y)

    def auxiliary(self) -> dict[int, Array]:
        """Each auxiliary variable's value, by id."""
        return self.splitting.auxiliary(self.z)

    @cached_property
    def subgradient_at_u(self) -> Array:
        """An element of ∂f(z), then one of ∂h(w)."""
        return (self.argument - self.u) / self.steps
