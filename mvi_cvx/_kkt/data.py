"""The problem data: g and C as a cone program, at one value of the parameters.

g(x) + indicator of C = min of z'P z / 2 + c'z over z with E z = x and b - A z in K
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mvi_cvx._kkt.bounds import implied_bounds
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._linalg import nonzeros, selection_matrix, triplets
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _LiftSettings:
    """When E'J E is stored dense."""

    small_order: int = 100  #: Up to this order, always.
    thin: int = 3  #: A block or a factor is thin if it is this many times narrower than the whole.


_SETTINGS = _LiftSettings()


class ProblemData:
    """The cone program at one value of the parameters, and where x sits in its z."""

    def __init__(self, program: ConeProgram, columns: Indices, cones: Cones) -> None:
        self.program, self.columns, self.cones = program, columns, cones
        self.width = program.c.size
        self._present = np.flatnonzero(columns >= 0)
        self._places = columns[self._present]
        #: How many entries of x each column holds: two off the diagonal of a symmetric variable.
        self.copies = self.lift(np.ones(columns.size))

    def with_vectors(self, c: Array, b: Array) -> "ProblemData":
        """The same matrices with another c and b. What depends on the matrices alone is shared."""
        moved = object.__new__(ProblemData)
        for name in ("columns", "cones", "width", "_present", "_places", "copies"):
            setattr(moved, name, getattr(self, name))
        moved.program = self.program._replace(c=c, b=b)
        moved.components, moved._bound_rows = self.components, self._bound_rows
        return moved

    def point(self, z: Array) -> Array:
        """x from z."""
        if self._present.size == self.columns.size:
            return z[self.columns]
        return np.where(self.columns >= 0, z[self.columns], 0.0)

    def embed(self, x: Array, z: Array) -> Array:
        """z with its x replaced."""
        return np.where(self.copies > 0, self.lift(x) / np.maximum(self.copies, 1), z)

    def lift(self, values: Array) -> Array:
        """E' values: from a value of T, or any other dual vector, to one for z."""
        return np.asarray(np.bincount(self._places, values[self._present], self.width), dtype=float)

    @cached_property
    def bounds(self) -> tuple[Indices, Indices, Array, Array]:
        """The inequalities on a single column: their rows, columns, values and signs."""
        rows, columns, entries, signs = self._bound_rows
        return rows, columns, self.program.b[rows] / entries, signs

    @cached_property
    def _bound_rows(self) -> tuple[Indices, Indices, Array, Array]:
        A, linear = self.program.A, self.cones.inequalities
        rows = linear.start + np.flatnonzero(np.diff(A.indptr)[linear] == 1)
        first = A.indptr[rows]
        return rows, A.indices[first], A.data[first], np.sign(A.data[first])

    @cached_property
    def column_box(self) -> tuple[Array, Array]:
        """The lower and upper bounds on z."""
        _, columns, values, signs = self.bounds
        lower, upper = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        np.maximum.at(lower, columns[signs < 0], values[signs < 0])
        np.minimum.at(upper, columns[signs > 0], values[signs > 0])
        return lower, upper

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds on x."""
        lower, upper = self.column_box
        return self.point(lower), self.point(upper)

    @cached_property
    def implied_column_box(self) -> tuple[Array, Array]:
        """The bounds on z, with what the equations imply if an x has no lower bound of its own."""
        (lower, upper), equations = self.column_box, slice(self.cones.sizes.zero)
        if equations.stop and (np.isinf(lower) & (self.copies > 0)).any():
            A, b = self.program.A[equations], self.program.b[equations]
            return implied_bounds(A, b, lower, upper)
        return lower, upper

    @cached_property
    def _implied_box(self) -> tuple[Array, Array]:
        lower, upper = self.implied_column_box
        return self.point(lower), self.point(upper)

    def clip(self, x: Array) -> Array:
        """x within its stated and implied bounds."""
        if not self.bounds[0].size:
            return x
        lower, upper = self._implied_box
        return np.minimum(np.maximum(x, lower), upper)

    @cached_property
    def selection(self) -> Matrix:
        """The matrix E with x = E z."""
        return selection_matrix(self.columns, self.width)

    def lift_matrix(self, jacobian: Matrix) -> Matrix:
        """E'JE, dense only if J is dense and z is not much longer than x."""
        E, size = self.selection, self.columns.size
        if isinstance(jacobian, SparsePlusLowRank):
            if size > _SETTINGS.small_order and _SETTINGS.thin * nonzeros(jacobian.left) < size**2:
                left, right = E.T @ jacobian.left, (E.T @ jacobian.right.T).T
                return SparsePlusLowRank(self.lift_matrix(jacobian.sparse), left, right)
            jacobian = jacobian.toarray()
        if sp.issparse(jacobian) or self.width > max(_SETTINGS.small_order, _SETTINGS.thin * size):
            rows, columns, values = triplets(jacobian)
            rows, columns = self.columns[rows], self.columns[columns]
            present = (rows >= 0) & (columns >= 0) if self._present.size < size else slice(None)
            entries = values[present], (rows[present], columns[present])
            return sp.csr_array(entries, shape=(self.width,) * 2)
        if self.copies.max() > 1 or self._present.size < size:
            return E.T @ (E.T @ jacobian.T).T
        lifted = np.zeros((self.width, self.width))
        lifted[np.ix_(self.columns, self.columns)] = jacobian
        return lifted

    @cached_property
    def components(self) -> tuple[Indices, Indices]:
        """A label for each column and each row, equal where P, A or a cone couples them."""
        A, P, width = self.program.A, self.program.P, self.width
        size, rows = width + self.cones.size, np.arange(self.cones.size + 1)
        # Columns link to columns through P, and rows to their columns and to their cone's leader.
        ends = np.concatenate(
            [P.indices, np.insert(A.indices, A.indptr[1:], width + self.cones.leader)]
        )
        starts = np.concatenate([P.indptr[:-1], P.nnz + A.indptr + rows])
        graph = sp.csr_array((np.ones(ends.size), ends, starts), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        return labels[:width], labels[width:]

    @cached_property
    def groups(self) -> Indices:
        """The components of the entries of x, numbered from 0."""
        labels = np.where(self.columns >= 0, self.components[0][self.columns], -1)
        return np.unique(labels, return_inverse=True)[1]
