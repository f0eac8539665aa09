"""Derivatives of a black-box T by forward differences, with steps that follow its units.

A sparse Jacobian is differenced by groups of columns that share no row (Curtis, Powell and Reid).
The terms of row i are about |T x|_i + (|J||x|)_i. Its rounding error is proportional to them, and
the signal of a difference is the largest change in a row over that row's terms.

Steps are proportional to |x|. Far from the origin, or beside a far larger entry, T may curve within
such a step, which a second difference shows. The steps are then shortened.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._operator.sparsity import PRODUCT_ERROR, colouring, matrix_of, still_matches
from mvi_cvx._rounding import EPSILON, LINEAR_SOLVE
from mvi_cvx._types import Array, Indices, Matrix

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class _FiniteDifferenceSettings:
    """h is the step in an entry of x, which has n entries."""

    #: h = this * |x_j|. Near √ε, it balances rounding against curvature.
    relative_step: float = 1e-7
    #: h is shortened if a row's second difference exceeds this times its first.
    max_curvature: float = 1e-4
    #: A central difference has no error of curvature, and takes this * h.
    central_factor: int = 100
    #: The relative step for |J||x|, which needs few digits. It suits float32 too.
    scale_step: float = 1e-5
    min_signal: float = 1e-10  #: Below this signal too few digits are left, and h grows,
    max_growth: float = 1e4  #: by at most this factor at a time,
    max_total_growth: float = 1e8  #: and this one in all.
    #: |x_j| counts as at least this * min(max|x|, max(|x| terms) / terms_j).
    least_length: float = 1e-2
    near_zero: float = 1e3  #: But if |x_j| < this * h,
    #: and every row that changes does so by this * its terms, h is relative to x_j after all.
    max_signal: float = 1e-4
    noise: float = 1e-6  #: The relative error of a product by differences.
    max_misfit: float = 1e-3  #: A pattern lacks an entry if it misses a product by this * |J| h.
    max_dense_size: int = 100  #: The matrix is dense up to this n,
    max_sparse_density: float = 0.1  #: or with more than this * n² nonzeros.
    #: Spent on finding a pattern: enough for about 75 scattered entries a row, or 300 in a stencil.
    pattern_products: int = 600
    pattern_tries: int = 2  #: T can hide its pattern at one point, such as 0, but seldom at two.


_SETTINGS = _FiniteDifferenceSettings()


@lru_cache(maxsize=4)
def probes(size: int) -> Array:
    """Three fixed directions with entries of about ±1, unequal so that none cancel."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1.5, (3, size)) * rng.choice([-1.0, 1.0], (3, size))


def change(T: Function, x: Array, Tx: Array, move: Array) -> Array | None:
    """T(x + move) - T x, or its mirror image where T is undefined; None if both are."""
    for sign in (1.0, -1.0):
        try:
            return sign * (T(x + sign * move) - Tx)
        except UndefinedError:
            continue
    return None


def row_scales(T: Function, x: Array, Tx: Array, sizes: Array, tries: int = 3) -> Array:
    """About |J| sizes: how much each entry of T moves when x moves by `sizes`."""
    largest = np.zeros(x.size)
    if sizes.any():
        for direction in probes(x.size)[:tries]:
            moved = change(T, x, Tx, _SETTINGS.scale_step * direction * sizes)
            if moved is None:
                # x is on the edge of T's domain. Shrinking it often stays inside.
                moved = change(
                    T, x, Tx, _SETTINGS.scale_step * np.abs(direction) * np.copysign(sizes, x)
                )
            if moved is not None:
                largest = np.maximum(largest, np.abs(moved) / _SETTINGS.scale_step)
    return largest


def slope(
    T: Function, x: Array, Tx: Array, move: Array, terms: Array, may_grow: bool = True
) -> Array:
    """The derivative along `move`, which is lengthened until T changes by more than rounding."""
    scale = 1.0
    while True:
        moved = change(T, x, Tx, scale * move)
        if moved is None:
            return np.zeros(x.size)
        signal = norm_inf(moved / np.maximum(terms, TINY))
        if signal > _SETTINGS.min_signal or scale > _SETTINGS.max_total_growth or not may_grow:
            return moved / scale
        scale *= min(_SETTINGS.relative_step / max(signal, TINY), _SETTINGS.max_growth)


def _steps_and_terms(
    T: Function, x: Array, Tx: Array, least_length: float = _SETTINGS.least_length
) -> tuple[Array, Array]:
    """The step in each entry, and the terms of each row, both shortened where T is curved.

    An entry near 0 takes the length at which |x_j| terms_j would equal the largest such.
    """
    if not (longest := norm_inf(x)):
        return np.full(x.size, _SETTINGS.relative_step), np.abs(Tx)
    sizes, h = np.abs(x), _SETTINGS.relative_step
    terms = np.abs(Tx) + row_scales(T, x, Tx, sizes)
    largest = norm_inf(x * terms)
    lengths = np.minimum(longest, largest / np.maximum(terms, TINY)) if largest else longest
    steps = h * np.maximum(sizes, least_length * lengths)
    curvature = _curvature(T, x, Tx, steps)
    # First without the lengths that larger entries lend, and then shortened.
    own, factor = np.where(sizes > 0, h * sizes, steps), 1.0
    if curvature > _SETTINGS.max_curvature and (less := _curvature(T, x, Tx, own)) < curvature / 2:
        steps, curvature = own, less
    if curvature > _SETTINGS.max_curvature:
        # f minimises the error κ f + ε / (h f). Noise in T looks like curvature, but does not fall.
        f = float(np.sqrt(EPSILON / (h * curvature)))
        if _curvature(T, x, Tx, f * own) < curvature / 2:
            steps, factor, probed = f * own, f, f * h / _SETTINGS.scale_step
            terms = np.abs(Tx) + row_scales(T, x, Tx, probed * sizes) / probed
    return (x + steps) - x, factor * terms


def _curvature(T: Function, x: Array, Tx: Array, steps: Array) -> float:
    """κ <= 1: the largest second difference, beyond rounding, over its row's first difference."""
    move = np.copysign(steps * probes(x.size)[0], x)  # Away from 0, where T's domain may end.
    try:
        first, double = T(x + move) - Tx, T(x + 2 * move) - Tx
    except UndefinedError:
        return 0.0
    rounding = LINEAR_SOLVE * (np.abs(Tx) + np.abs(first) / _SETTINGS.relative_step)
    second = np.abs(double - 2 * first) - rounding
    return min(float((second / np.maximum(np.abs(first), TINY)).max()), 1.0)


def difference_operator(T: Function, x: Array, Tx: Array) -> LinearOperator:
    """Products with the Jacobian, one T call each."""
    steps, terms = _steps_and_terms(T, x, Tx)

    def product(direction: Array) -> Array:
        length = norm_inf(direction.ravel() / steps)
        if not length:
            return np.zeros(x.size)
        return length * slope(T, x, Tx, direction.ravel() / length, terms)

    return LinearOperator((x.size, x.size), matvec=product, dtype=float)


class DifferenceJacobian:
    """Matrices for one T. A sparse pattern is kept, and columns that share no row go together."""

    def __init__(self) -> None:
        self._pattern: Matrix = None
        self._colours: Indices = np.empty(0, dtype=np.intp)
        self._recovered: Matrix = None
        self._tries_left = _SETTINGS.pattern_tries

    def __call__(self, T: Function, x: Array, Tx: Array) -> Matrix:
        """At worst column by column."""
        if x.size > _SETTINGS.max_dense_size and (matrix := self.sparse(T, x, Tx)) is not None:
            return matrix
        matrix = _by_column(T, x, Tx, *_steps_and_terms(T, x, Tx))
        if (
            x.size <= _SETTINGS.max_dense_size
            or matrix.nnz > _SETTINGS.max_sparse_density * x.size**2
        ):
            return matrix.toarray()
        self._remember(matrix)
        return matrix.tocsr()

    def sparse(self, T: Function, x: Array, Tx: Array) -> Matrix | None:
        """From far fewer calls than x has entries, or None."""
        if self._pattern is None and not self._tries_left:
            return None
        matrix = None if self._pattern is None else self._by_colour(T, x, Tx)
        if matrix is None and self._tries_left:
            steps, terms = _steps_and_terms(T, x, Tx, least_length=1.0)
            scaled = LinearOperator(
                (x.size, x.size), lambda v: slope(T, x, Tx, steps * v, terms), dtype=float
            )
            budget = min(_SETTINGS.pattern_products, x.size // 2)
            if (
                found := matrix_of(scaled, budget, _SETTINGS.noise, PRODUCT_ERROR * terms)
            ) is not None:
                self._remember(found)
                matrix = self._by_colour(T, x, Tx)
            self._tries_left -= matrix is None
        return matrix

    def recovered(self, J: LinearOperator) -> Matrix | None:
        """The user's operator as a matrix: the same object for as long as it matches."""
        if self._recovered is None or not still_matches(self._recovered, J):
            self._recovered = matrix_of(J, _SETTINGS.pattern_products) if self._tries_left else None
            if self._recovered is None:
                self._tries_left = 0
            elif self._recovered.nnz > _SETTINGS.max_sparse_density * J.shape[0] ** 2:
                self._recovered = self._recovered.toarray()
        return self._recovered

    def _remember(self, matrix: Matrix) -> None:
        pattern = abs(matrix) + sp.eye_array(matrix.shape[0])
        self._pattern = (pattern if self._pattern is None else pattern + self._pattern).tocsr()
        self._colours = colouring(self._pattern)

    def _by_colour(self, T: Function, x: Array, Tx: Array) -> Matrix | None:
        colours, pattern = self._colours, self._pattern
        steps, terms = _steps_and_terms(T, x, Tx)
        changes = np.array(
            [slope(T, x, Tx, steps * (colours == c), terms) for c in range(colours.max() + 1)]
        )
        rows, columns = np.arange(x.size).repeat(np.diff(pattern.indptr)), pattern.indices
        values = changes[colours[columns], rows] / steps[columns]
        matrix = sp.csr_array((values, columns.copy(), pattern.indptr.copy()), pattern.shape)
        # A missing entry shows along any other direction. In one that is relative to x, it does so
        # whatever the units; but that leaves out the entries of x that are 0.
        relative, magnitudes = _SETTINGS.relative_step, abs(matrix)
        for lengths in (steps, np.minimum(steps, relative * np.abs(x))):
            move = lengths * probes(x.size)[0]
            error = np.abs(slope(T, x, Tx, move, terms, may_grow=lengths is steps) - matrix @ move)
            if not (
                error <= _SETTINGS.max_misfit * (magnitudes @ lengths + relative * terms)
            ).all():
                return None
        return matrix


class CentralJacobian(DifferenceJacobian):
    """Twice the calls and a longer step, for a Jacobian that is itself the answer."""

    def __call__(self, T: Function, x: Array, Tx: Array) -> Matrix:
        steps, terms = _steps_and_terms(T, x, Tx, least_length=1.0)
        steps = (x + _SETTINGS.central_factor * steps) - x
        # At x = 0 no step is known to be long enough, so only there may one grow.
        ahead, behind = (_by_column(T, x, Tx, way * steps, terms, not x.any()) for way in (1, -1))
        mean = (ahead + behind) / 2
        return mean.toarray() if x.size <= _SETTINGS.max_dense_size else mean.tocsr()


def _by_column(
    T: Function, x: Array, Tx: Array, steps: Array, terms: Array, may_grow: bool = True
) -> Matrix:
    rows, values = [], []
    for index, step in enumerate(steps):
        move = np.zeros(x.size)
        move[index] = step
        column = slope(T, x, Tx, move, terms, may_grow) / step
        steep = (np.abs(column * step) > _SETTINGS.max_signal * terms)[column != 0]
        if 0 < abs(x[index]) < _SETTINGS.near_zero * abs(step) and steep.size and steep.all():
            # T is steep at this small entry, as a logarithm is: only a relative step will do.
            move[index] = step = np.copysign(_SETTINGS.relative_step * x[index], step)
            column = slope(T, x, Tx, move, terms) / step
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((np.concatenate(values), np.concatenate(rows), starts), (x.size,) * 2)
