"""A sparse matrix from few of its products.

Columns are probed a class at a time, twice: once with random weights, and once with those weights
times each column's place in the class. Where a row meets just one column of the class, the ratio
of the two products names that column. What is found is subtracted, and new classes find the rest.
"""

from itertools import count, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._types import Array, Indices, Mask, Matrix

#: The relative error of a product that is exact but for rounding.
ROUNDING = 4e-15
# Columns looked at singly, to tell a stencil, a sparse matrix and a dense one apart.
_SAMPLES = 4
# With fewer classes the last few rows take many rounds.
_FEWEST_CLASSES = 6
# Remainders are tried up to this many times the entries of a row; random classes need as many.
_STENCIL_SLACK = 3
# A place is trusted only if noise could move it by less than this.
_PLACE_ERROR = 0.25
# No matrix that misses a random product by more than this share of a row is of use.
_WORST_FIT = 1e-3


def matrix_of(
    operator: LinearOperator, budget: int, noise: float = ROUNDING, floor: Array | float = 0.0
) -> Matrix | None:
    """The square operator as a CSR matrix; None if `budget` products do not show it to be one.

    An entry of a product is off by `noise` times its row's terms, or by `floor` if that is more.
    """
    size, rng = operator.shape[0], np.random.default_rng(0)
    offsets = column_offsets(operator, noise)
    most = max(map(len, offsets))
    if size <= min(budget, 4 * max(most, _FEWEST_CLASSES)):
        return _by_column(operator)
    if 2 * most > budget:
        return None
    vectors = rng.uniform(1, 2, (3, size)) * rng.choice([-1.0, 1.0], (3, size))
    products = np.array([operator @ vector for vector in vectors])
    floor = np.maximum(floor, ROUNDING * np.abs(products).max(axis=0))
    matrix, unfinished = sp.csr_array((size, size)), np.inf
    classes = _stencil_classes(np.unique(np.concatenate(offsets)), most, size)
    budget -= _SAMPLES + len(vectors)
    while np.isfinite(floor).all():
        if classes is None:
            classes = rng.permutation(size) % max(most, _FEWEST_CLASSES)
        used = int(classes.max()) + 1
        budget -= 2 * used
        if budget < 0:
            break
        matrix, crowded = _peeled(operator, matrix, classes, noise, floor, rng)
        wrong = _misfits(matrix, vectors, products, noise, floor)
        if not wrong.any():
            return matrix
        # Smaller classes part the entries of a long row, and place weak ones more surely.
        most = 2 * max(int(crowded[wrong].max()), used if 2 * wrong.sum() > unfinished else 0)
        classes, unfinished = None, wrong.sum()
    return None


def still_matches(matrix: Matrix, operator: LinearOperator) -> bool:
    """Whether a matrix found earlier agrees with a random product."""
    vector = np.random.default_rng(1).uniform(1, 2, (1, matrix.shape[1]))
    return not _misfits(matrix, vector, (operator @ vector[0])[None], ROUNDING, 0.0).any()


def column_offsets(operator: LinearOperator, noise: float = ROUNDING) -> list[Indices]:
    """For a few scattered columns, how far below the diagonal each of their entries lies."""
    size, found = operator.shape[0], []
    for column in np.random.default_rng(0).integers(size, size=_SAMPLES):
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
    for modulus in range(max(offsets.size, 1), min(_STENCIL_SLACK * most + 1, size) + 1):
        if np.unique(offsets % modulus).size == offsets.size:
            return np.arange(size) % modulus
    return None


def _peeled(
    operator: LinearOperator,
    known: Matrix,
    classes: Indices,
    noise: float,
    floor: Array,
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
        error = noise * (np.abs(plain) + sizes @ probe[0]) + floor
        rows = np.flatnonzero(np.abs(plain) > error)
        place = (graded[rows] / plain[rows] - 1) * members.size
        doubt = members.size * error[rows] / np.abs(plain[rows])
        nearest = np.rint(place).clip(0, members.size - 1)
        single = (np.abs(place - nearest) <= doubt) & (doubt < _PLACE_ERROR)
        crowded[rows[~single]] += 1
        rows, columns = rows[single], members[nearest[single].astype(np.intp)]
        found.append((plain[rows] / weights[columns], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    matrix = sp.csr_array((values, (rows, columns)), shape=known.shape)
    if known.nnz:
        # An entry that was put in the wrong place has now been cancelled, but for noise.
        matrix += known
        error = noise * sizes.sum(axis=1) + floor
        matrix.data[np.abs(matrix.data) <= error.repeat(np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    return matrix, crowded


def _misfits(
    matrix: Matrix, vectors: Array, products: Array, noise: float, floor: Array | float
) -> Mask:
    """The rows that miss a product by more than the entries too small to place could explain."""
    tolerance = min(noise * matrix.shape[1] / _PLACE_ERROR, _WORST_FIT)
    errors = np.abs(matrix @ vectors.T - products.T).max(axis=1)
    return ~(errors <= tolerance * (abs(matrix) @ np.abs(vectors[0]) + floor / noise))
