"""g and C as f(z) + h(w) with w = A z - b, at one value of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._prox.closed_form.coupled.spectral import EigenvalueForm
from mvi_cvx._prox.closed_form.formula import ClosedForm
from mvi_cvx._types import Array, Indices, Mask, Matrix

# Operations over the cube of the order, for a decomposition and the product that undoes it.
_EIGEN_FLOPS, _SINGULAR_FLOPS = 12, 30
# Passes of an iteration over each unknown, the acceleration's included, and over each entry of A.
_VECTOR_FLOPS, _MATRIX_FLOPS = 200, 20


@dataclass(eq=False)
class Splitting:
    """z is x, then the auxiliary variables, then the compiler's. u is z and w end to end."""

    #: The number of entries of x.
    size: int
    A: Matrix
    b: Array
    #: The prox of f and h, on u.
    formula: ClosedForm
    #: The compiled cones, if any item has no closed form: -u[cone_columns] lies in them.
    cones: Cones | None
    cone_columns: slice
    #: A compiled term z'Pz / 2 of f. It is left to the forward step, with T.
    P: Matrix | None
    #: For each row, a label that the rows of one cone or norm share.
    row_blocks: Indices
    #: For each row, the position of its constraint; -1 for g and for attributes.
    row_owners: Indices
    #: For each entry of u, a label from 0 up that entries in the same units share.
    families: Indices
    #: (v, step, y) to the multipliers by id, where the prox of v has the subgradient y at w.
    multipliers: Callable[[Array, Array, Array], dict[int, Any]]
    #: z to the auxiliary variables by id.
    auxiliary: Callable[[Array], dict[int, Array]]
    #: Where the last run stopped. It is handed on when parameters change, if the shapes allow.
    warm_start: Any = None

    @property
    def width(self) -> int:
        return int(self.A.shape[1])

    @cached_property
    def equalities(self) -> Mask:
        """The rows whose w has just one value."""
        profile = self.formula.profile
        return (profile.lower == profile.upper)[self.width :]

    @cached_property
    def absolute_A(self) -> Matrix:
        return abs(self.A)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix]:
        """Of A and of |A|. SciPy takes longer to make one than to multiply by it."""
        return self.A.T, self.absolute_A.T

    def magnitudes(self, values: Array) -> Array:
        """The sizes of a vector like u. A decomposition makes each entry of its matrix from all
        the others, so there an entry counts as the largest."""
        sizes = np.abs(values)
        for form in self.formula.spectral:
            sizes[form.columns] = sizes[form.columns].max(axis=1, keepdims=True)
        if self.cones is not None:
            sizes[self.cone_columns] = self.cones.largest(sizes[self.cone_columns])
        return sizes

    @cached_property
    def flops_per_iteration(self) -> float:
        """Roughly, and without T."""
        flops = _VECTOR_FLOPS * sum(self.A.shape) + _MATRIX_FLOPS * self.A.nnz
        for form in self.formula.spectral:
            rate = _EIGEN_FLOPS if isinstance(form, EigenvalueForm) else _SINGULAR_FLOPS
            flops += rate * form.centre.size * min(form.centre.shape[1:])
        orders = self.cones.sizes.semidefinite if self.cones else ()
        return float(flops + _EIGEN_FLOPS * sum(order**3 for order in orders))

    def prox(self, v: Array, step: Array) -> Array:
        u = self.formula(v, step)
        if self.cones is not None:
            u[self.cone_columns] = -self.cones.split(v[self.cone_columns])[1]
        return u

    def admissible(self, step: Array) -> Array:
        """`step`, made the same across each cone or group that needs it so."""
        step = self.formula.admissible(step)
        if self.cones is not None:
            leader, logarithms = self.cones.leader, np.log(step[self.cone_columns])
            means = np.bincount(leader, logarithms)[leader] / np.bincount(leader)[leader]
            step[self.cone_columns] = np.exp(means)
        return step
