"""Recovering a sparse matrix from few of its products, by group testing with peeling.

Columns are probed a class at a time, twice: once with random weights, and once with those weights
times each column's place in the class. Where a row meets just one column of the class, the ratio
of the two products names that column. What is found is subtracted, and new classes find the rest.
"""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Mask, Matrix

#: The relative error of a product that is exact but for rounding.
PRODUCT_ERROR = 2 * FEW_OPERATIONS


@dataclass(frozen=True)
class _ProbingSettings:
    #: Probed singly, to tell a stencil, a sparse matrix and a dense one apart.
    sampled_columns: int = 4
    min_classes: int = 6  #: With fewer, the last few rows take many rounds.
    #: The classes j mod k are tried for k up to this * the entries of a row.
    max_modulus_factor: int = 3
    #: A column is named only if noise could move its place by less than this.
    max_place_error: float = 0.25
    max_misfit: float = 1e-3  #: The matrix may miss a random product by at most this * |A||v|.


_SETTINGS = _ProbingSettings()


def matrix_of(
    operator: LinearOperator,
    budget: int,
    noise: float = PRODUCT_ERROR,
    least_error: Array | float = 0.0,
) -> Matrix | None:
    """The square operator as a CSR matrix; None if `budget` products do not show it to be one.

    An entry of a product is off by `noise` times its row's terms, and at least by `least_error`.
    """
    size, rng = operator.shape[0], np.random.default_rng(0)
    offsets = column_offsets(operator, noise)
    most = max(map(len, offsets))
    if size <= min(budget, 4 * max(most, _SETTINGS.min_classes)):
        return _by_column(operator)
    if 2 * most > budget:
        return None
    vectors = rng.uniform(1, 2, (3, size)) * rng.choice([-1.0, 1.0], (3, size))
    products = np.array([operator @ vector for vector in vectors])
    least_error = np.maximum(least_error, PRODUCT_ERROR * np.abs(products).max(axis=0))
    matrix, unfinished = sp.csr_array((size, size)), np.inf
    classes = _stencil_classes(np.unique(np.concatenate(offsets)), most, size)
    budget -= _SETTINGS.sampled_columns + len(vectors)
    while np.isfinite(least_error).all():
        if classes is None:
            classes = rng.permutation(size) % max(most, _SETTINGS.min_classes)
        used = int(classes.max()) + 1
        budget -= 2 * used
        if budget < 0:
            break
        matrix, crowded = _peeled(operator, matrix, classes, noise, least_error, rng)
        wrong = _misfits(matrix, vectors, products, noise, least_error)
        if not wrong.any():
            return matrix
        # Smaller classes part the entries of a long row, and place weak ones more surely.
        most = 2 * max(int(crowded[wrong].max()), used if 2 * wrong.sum() > unfinished else 0)
        classes, unfinished = None, wrong.sum()
    return None


def still_matches(matrix: Matrix, operator: LinearOperator) -> bool:
    """Whether a matrix found earlier agrees with a random product."""
    vector = np.random.default_rng(1).uniform(1, 2, (1, matrix.shape[1]))
    return not _misfits(matrix, vector, (operator @ vector[0])[None], PRODUCT_ERROR, 0.0).any()


def column_offsets(operator: LinearOperator, noise: float = PRODUCT_ERROR) -> list[Indices]:
    """For a few scattered columns, how far below the diagonal each of their entries lies."""
    size, found = operator.shape[0], []
    for column in np.random.default_rng(0).integers(size, size=_SETTINGS.sampled_columns):
        entries = np.abs(operator @ (np.arange(size) == column).astype(float))
        found.append(np.flatnonzero(~(entries <= noise * entries.max())) - column)
    return found


def colouring(pattern: Matrix) -> Indices:
    """A colour for each column of a CSR matrix, such that no row holds two of one colour."""
    size, lengths = pattern.shape[1], np.diff(pattern.indptr)
    offsets = np.unique(pattern.indices - np.arange(size).repeat(lengths))
    if (classes := _stencil_classes(offsets, lengths.max(), size)) is not None:
        return classes
    clashes, colours = (pattern.sign().T @ pattern.sign()).tocsr(), np.full(size, -1)
    for column, (start, stop) in enumerate(pairwise(clashes.indptr)):
        taken = set(colours[clashes.indices[start:stop]].tolist())
        colours[column] = next(colour for colour in count() if colour not in taken)
    return colours


def _by_column(operator: LinearOperator) -> Matrix | None:
    matrix = np.column_stack([operator @ unit for unit in np.eye(operator.shape[0])])
    return sp.csr_array(matrix) if np.isfinite(matrix).all() else None


def _stencil_classes(offsets: Indices, most: int, size: int) -> Indices | None:
    """Classes by remainder, such that no row of a stencil with these offsets meets one twice."""
    for modulus in range(
        max(offsets.size, 1), min(_SETTINGS.max_modulus_factor * most + 1, size) + 1
    ):
        if np.unique(offsets % modulus).size == offsets.size:
            return np.arange(size) % modulus
    return None


def _peeled(
    operator: LinearOperator,
    known: Matrix,
    classes: Indices,
    noise: float,
    least_error: Array,
    rng: np.random.Generator,
) -> tuple[Matrix, Indices]:
    """`known` with the entries that these classes reveal, and how many each row left unsolved."""
    size, sizes = classes.size, abs(known)
    weights, crowded, found = rng.uniform(1, 2, size), np.zeros(size, dtype=np.intp), []
    for label in range(classes.max() + 1):
        members, probe = np.flatnonzero(classes == label), np.zeros((2, size))
        probe[:, members] = weights[members]
        probe[1, members] *= 1 + np.arange(members.size) / members.size
        plain, graded = (operator @ v - known @ v for v in probe)
        error = noise * (np.abs(plain) + sizes @ probe[0]) + least_error
        rows = np.flatnonzero(np.abs(plain) > error)
        place = (graded[rows] / plain[rows] - 1) * members.size
        doubt = members.size * error[rows] / np.abs(plain[rows])
        nearest = np.rint(place).clip(0, members.size - 1)
        single = (np.abs(place - nearest) <= doubt) & (doubt < _SETTINGS.max_place_error)
        crowded[rows[~single]] += 1
        rows, columns = rows[single], members[nearest[single].astype(np.intp)]
        found.append((plain[rows] / weights[columns], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    matrix = sp.csr_array((values, (rows, columns)), shape=known.shape)
    if known.nnz:
        # An entry that was put in the wrong place has now been cancelled, but for noise.
        matrix += known
        error = noise * sizes.sum(axis=1) + least_error
        matrix.data[np.abs(matrix.data) <= error.repeat(np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    return matrix, crowded


def _misfits(
    matrix: Matrix, vectors: Array, products: Array, noise: float, least_error: Array | float
) -> Mask:
    """The rows that miss a product by more than the entries too small to place could explain."""
    tolerance = min(noise * matrix.shape[1] / _SETTINGS.max_place_error, _SETTINGS.max_misfit)
    errors = np.abs(matrix @ vectors.T - products.T).max(axis=1)
    return ~(errors <= tolerance * (abs(matrix) @ np.abs(vectors[0]) + least_error / noise))
