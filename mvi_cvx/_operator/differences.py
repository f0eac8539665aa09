"""Derivatives of a black-box T, with steps that follow its units."""

from collections.abc import Callable
from functools import lru_cache
from itertools import count, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array, Matrix

Function = Callable[[Array], Array]

_RELATIVE_STEP = 1e-7
_PROBE = 1e-5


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


def swing(T: Function, x: Array, Tx: Array, sizes: Array, tries: int = 3) -> Array:
    """About |J| sizes: how much each entry of T moves when x moves by `sizes`."""
    largest = np.zeros(x.size)
    if sizes.any():
        for direction in probes(x.size)[:tries]:
            moved = change(T, x, Tx, _PROBE * direction * sizes)
            if moved is None:
                # x is on the edge of T's domain. Shrinking it often stays inside.
                moved = change(T, x, Tx, _PROBE * np.abs(direction) * np.copysign(sizes, x))
            if moved is not None:
                largest = np.maximum(largest, np.abs(moved) / _PROBE)
    return largest


def slope(
    T: Function, x: Array, Tx: Array, move: Array, noise: Array, may_grow: bool = True
) -> Array:
    """The derivative along `move`, which is lengthened until T changes by more than rounding."""
    scale = 1.0
    while True:
        moved = change(T, x, Tx, scale * move)
        if moved is None:
            return np.zeros(x.size)
        changed = moved != 0
        signal = norm_inf(moved[changed] / np.maximum(noise[changed], 1e-300))
        if signal > 1e-10 or scale > 1e8 or not may_grow:
            return moved / scale
        scale *= min(_RELATIVE_STEP / max(signal, 1e-300), 1e4)


def difference_steps(x: Array, terms: Array, borrowing: float = 1e-2) -> Array:
    # An entry near zero borrows a length: the one at which it would do as much work as any other.
    longest, work = norm_inf(x), norm_inf(x * terms)
    if not longest:
        return np.full(x.size, _RELATIVE_STEP)
    borrowed = np.minimum(longest, work / np.maximum(terms, 1e-300)) if work else longest
    return _RELATIVE_STEP * np.maximum(np.abs(x), borrowing * borrowed)


class DifferenceJacobian:
    """Column by column at first. If that proves sparse, columns that share no row go together."""

    def __init__(self) -> None:
        self._pattern: Matrix = None
        self._colours = np.empty(0, dtype=np.intp)

    def __call__(self, T: Function, x: Array, Tx: Array) -> Matrix:
        terms = np.abs(Tx) + swing(T, x, Tx, np.abs(x))
        steps = (x + difference_steps(x, terms)) - x
        if self._pattern is not None:
            matrix = self._by_colour(T, x, Tx, steps, terms)
            # Entries that were zero where the pattern was taken show up along any other direction.
            move = steps * probes(x.size)[0]
            error = np.abs(slope(T, x, Tx, move, terms) - matrix @ move)
            if (error <= 1e-3 * (abs(matrix) @ steps) + 1e-13 * terms).all():
                return matrix.tocsr()
        matrix = _by_column(T, x, Tx, steps, terms)
        if x.size <= 100 or matrix.nnz > 0.1 * x.size**2:
            return matrix.toarray()
        self._remember(matrix)
        return matrix.tocsr()

    def _remember(self, matrix: Matrix) -> None:
        pattern = abs(matrix) + sp.eye_array(matrix.shape[0])
        pattern = (pattern if self._pattern is None else pattern + self._pattern).tocsc().sign()
        clashes, colours = (pattern.T @ pattern).tocsr(), np.full(matrix.shape[0], -1)
        for column, (start, stop) in enumerate(pairwise(clashes.indptr)):
            taken = set(colours[clashes.indices[start:stop]].tolist())
            colours[column] = next(colour for colour in count() if colour not in taken)
        self._pattern, self._colours = pattern, colours

    def _by_colour(self, T: Function, x: Array, Tx: Array, steps: Array, terms: Array) -> Matrix:
        colours, entries = self._colours, self._pattern.tocoo()
        changes = np.array(
            [slope(T, x, Tx, steps * (colours == c), terms) for c in range(colours.max() + 1)]
        )
        values = changes[colours[entries.col], entries.row] / steps[entries.col]
        return sp.csc_array((values, (entries.row, entries.col)), entries.shape)


def central_jacobian(T: Function, x: Array, Tx: Array) -> Matrix:
    """Twice the calls and a longer step, for a Jacobian that is itself the answer."""
    terms = np.abs(Tx) + swing(T, x, Tx, np.abs(x))
    steps = (x + 100 * difference_steps(x, terms, borrowing=1.0)) - x
    # At x = 0 no step is known to be long enough, so only there may one grow.
    ahead, behind = (_by_column(T, x, Tx, way * steps, terms, not x.any()) for way in (1, -1))
    return ((ahead + behind) / 2).toarray() if x.size <= 100 else ((ahead + behind) / 2).tocsr()


def _by_column(
    T: Function, x: Array, Tx: Array, steps: Array, terms: Array, may_grow: bool = True
) -> Matrix:
    rows, values = [], []
    for index, step in enumerate(steps):
        move = np.zeros(x.size)
        move[index] = step
        column = slope(T, x, Tx, move, terms, may_grow) / step
        steep = (np.abs(column * step) > 1e-4 * terms)[column != 0]
        if 0 < abs(x[index]) < 1e3 * abs(step) and steep.size and steep.all():
            # T is steep at this small entry, as a logarithm is: only a relative step will do.
            move[index] = step = np.copysign(_RELATIVE_STEP * x[index], step)
            column = slope(T, x, Tx, move, terms) / step
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((np.concatenate(values), np.concatenate(rows), starts), (x.size,) * 2)


def difference_operator(T: Function, x: Array, Tx: Array) -> LinearOperator:
    """Products with the Jacobian, one T call each."""
    terms = np.abs(Tx) + swing(T, x, Tx, np.abs(x))
    steps = difference_steps(x, terms)

    def product(direction: Array) -> Array:
        length = norm_inf(direction.ravel() / steps)
        if not length:
            return np.zeros(x.size)
        return length * slope(T, x, Tx, direction.ravel() / length, terms)

    return LinearOperator((x.size, x.size), matvec=product, dtype=float)
