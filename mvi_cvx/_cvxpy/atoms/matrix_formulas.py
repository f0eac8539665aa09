"""The formulas of matrix products, inverses and spectral atoms, as graphs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy import special

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import diagonal_of
from mvi_cvx._cvxpy.atoms.groups import positions
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.graph import Node, apply
from mvi_cvx._memory import require_bytes
from mvi_cvx._types import Array, Indices

#: Takes an atom's arguments, and gives its value and its gradient in each of them.
Spectral = Callable[..., tuple[Any, ...]]


def matmul(atom: Any, lower: Any) -> Node:
    return _product(atom.args[0], atom.args[1], lower)


def varying_factors(atom: Any, lower: Any) -> list[Any]:
    """A matrix of data is read whole, and so is no operand."""
    factors = [(diagonal_of(arg), arg) for arg in atom.args if lower.varies(arg)]
    return [whole if diagonal is None else diagonal for diagonal, whole in factors]


def _require_products(count: int, what: str) -> None:
    """Each product of two entries takes a value and three indices."""
    require_bytes(32 * count, what)


def _product(left: Any, right: Any, lower: Any) -> Node:
    """The node of `left @ right`."""
    if not left.ndim or not right.ndim:
        return lower(left) * lower(right)
    for factor, other, axis in ((left, right, -min(right.ndim, 2)), (right, left, -1)):
        if (diagonal := diagonal_of(factor)) is not None:
            along = np.indices(other.shape, sparse=True)[axis]
            return lower(diagonal)[np.broadcast_to(along, other.shape)] * lower(other)
    if left.ndim == 2 and right.ndim <= 2 and not lower.varies(left):
        columns = right.size // right.shape[0]
        return lower.times(left, lower(right), columns)
    if right.ndim == 2 and left.ndim <= 2 and not lower.varies(right):
        rows = left.size // right.shape[0]
        flipped = lower.times(right, lower(left)[positions(left).T], rows, transposed=True)
        return flipped[np.arange(flipped.size).reshape(-1, rows).T]
    if left.ndim == right.ndim == 1:
        return graph.total(lower(left) * lower(right))
    return _entrywise_product(lower(left), positions(left), lower(right), positions(right))


def _entrywise_product(left: Node, rows: Indices, right: Node, columns: Indices) -> Node:
    """A matrix product as a sum of products of entries, given the two matrices of positions."""
    rows = np.atleast_2d(rows)[..., :, None, :]
    columns = columns if columns.ndim == 1 else np.swapaxes(columns, -1, -2)[..., None, :, :]
    rows, columns = np.broadcast_arrays(rows, columns)
    _require_products(rows.size, "This product of matrices")
    inner = rows.shape[-1]
    terms = left[rows] * right[columns]
    return graph.scatter([terms], np.arange(rows.size) // inner, rows.size // inner)


def quad_form(atom: Any, lower: Any) -> Node:
    x, matrix = atom.args
    return graph.total(lower(x) * _product(matrix, x, lower))


def kron(atom: Any, lower: Any) -> Node:
    left, right = atom.args
    _require_products(atom.size, "This Kronecker product")
    rows = np.kron(positions(left), np.ones(right.shape, np.intp))
    columns = np.kron(np.ones(left.shape, np.intp), positions(right))
    return lower(left)[rows] * lower(right)[columns]


def convolve(atom: Any, lower: Any) -> Node:
    left, right = map(lower, atom.args)
    _require_products(left.size * right.size, "This convolution")
    i, j = np.divmod(np.arange(left.size * right.size), right.size)
    return graph.scatter([left[i] * right[j]], i + j, atom.size)


def trace(atom: Any, lower: Any) -> Node:
    diagonals = np.diagonal(positions(atom.args[0]), axis1=-2, axis2=-1)
    targets = np.arange(diagonals.size) // diagonals.shape[-1]
    return graph.scatter([lower(atom.args[0])[diagonals]], targets, atom.size)


def gmatmul(atom: Any, lower: Any) -> Node:
    x = atom.args[0]
    logs = apply("log", lower(x))
    return apply("exp", _entrywise_product(lower(atom.A), positions(atom.A), logs, positions(x)))


def _inverse(matrix: Node, order: int, definite: bool = False) -> Node:
    def invert(entries: Array) -> Array:
        square = entries.reshape(order, order)
        if definite:
            np.linalg.cholesky(square + square.T)  # Raises outside the domain.
        return np.asarray(np.linalg.inv(square), dtype=float)

    def slope(inverse: Node) -> Node:
        _require_products(order**4, "The derivative of this inverse")
        i, j, k, m = np.indices((order,) * 4)
        return -inverse[i * order + k] * inverse[m * order + j]

    return graph.opaque(invert, matrix, order * order, slope)


def _symmetric_part(matrix: Any, lower: Any) -> Node:
    return (lower(matrix) + lower(matrix)[positions(matrix).T]) * 0.5


def log_det(atom: Any, lower: Any) -> Node:
    order = atom.args[0].shape[0]

    def value(entries: Array) -> float:
        return 2 * np.log(np.linalg.cholesky(entries.reshape(order, order)).diagonal()).sum()

    matrix = _symmetric_part(atom.args[0], lower)
    return graph.opaque(value, matrix, 1, lambda node: _inverse(node.args[0], order, True))


def tr_inv(atom: Any, lower: Any) -> Node:
    matrix = atom.args[0]
    inverse = _inverse(_symmetric_part(matrix, lower), matrix.shape[0], True)
    return graph.total(inverse[positions(matrix).diagonal()])


def matrix_frac(atom: Any, lower: Any) -> Node:
    x, matrix = atom.args
    inverse = _inverse(lower(matrix), matrix.shape[0], True)
    solved = _entrywise_product(inverse, positions(matrix), lower(x), positions(x))
    return graph.total(lower(x) * solved)


def eye_minus_inv(atom: Any, lower: Any) -> Node:
    order = atom.shape[0]
    return _inverse(graph.constant(np.eye(order)) - lower(atom.args[0]), order)


def _spectral(formula: Spectral) -> Rule:
    """A function of eigenvalues or singular values. Its second derivative is by differences."""

    def rule(atom: Any, lower: Any) -> Node:
        shape = atom.args[0].shape[-2:]

        def evaluate(entries: Array) -> tuple[Any, ...]:
            return formula(atom, *entries.reshape(-1, *shape))

        def value(entries: Array) -> Any:
            return evaluate(entries)[0]

        def gradient(entries: Array) -> Array:
            return np.reshape(evaluate(entries)[1:], (1, -1))

        entries = graph.join([lower(arg) for arg in atom.args])
        batches = np.arange(entries.size).reshape(len(atom.args), atom.size, -1).swapaxes(0, 1)
        return graph.join(
            [graph.opaque(value, entries[each], 1, jacobian=gradient) for each in batches]
        )

    return rule


def _of_eigenvalues(function: Callable[[Any, Array], tuple[Any, Array]]) -> Rule:
    """`function` takes the ascending eigenvalues, and gives the value and its gradient in them."""

    def formula(atom: Any, matrix: Array) -> tuple[Any, Array]:
        eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        value, slopes = function(atom, eigenvalues)
        return value, (vectors * slopes) @ vectors.T

    return _spectral(formula)


@_of_eigenvalues
def largest_eigenvalues(atom: Any, values: Array) -> tuple[Any, Array]:
    weights = np.clip(float(getattr(atom, "k", 1)) - np.arange(len(values)), 0, 1)[::-1]
    return weights @ values, weights


@_of_eigenvalues
def von_neumann_entr(atom: Any, values: Array) -> tuple[Any, Array]:
    return special.entr(values).sum(), -1 - np.log(values)


@_of_eigenvalues
def condition_number(atom: Any, values: Array) -> tuple[Any, Array]:
    ratio = values[-1] / values[0] if values[0] > 0 else np.nan
    slopes = np.zeros(len(values))
    slopes[-1] += 1 / values[0]
    slopes[0] -= ratio / values[0]
    return ratio, slopes


def largest_singular_values(count: int | None) -> Rule:
    """The sum of that many, or of all."""

    def formula(atom: Any, matrix: Array) -> tuple[Any, Array]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return values[:count].sum(), left[:, :count] @ right[:count]

    return _spectral(formula)


@_spectral
def gen_lambda_max(atom: Any, a: Array, b: Array) -> tuple[Any, Array, Array]:
    values, vectors = scipy.linalg.eigh((a + a.T) / 2, (b + b.T) / 2)
    outer = np.outer(vectors[:, -1], vectors[:, -1])
    return values[-1], outer, -values[-1] * outer


@_spectral
def pf_eigenvalue(atom: Any, matrix: Array) -> tuple[Any, Array]:
    values, left, right = scipy.linalg.eig(matrix, left=True)
    top = np.abs(values).argmax()
    u, v = left[:, top].conj(), right[:, top]
    return abs(values[top]), (np.sign(values[top]).conj() * np.outer(u, v) / (u @ v)).real


@_spectral
def quantum_rel_entr(atom: Any, x: Array, y: Array) -> tuple[Any, Array, Array]:
    x = (x + x.T) / 2
    (a, u), (b, v) = np.linalg.eigh(x), np.linalg.eigh((y + y.T) / 2)
    log_y = (v * np.log(b)) @ v.T
    gaps = b[:, None] - b
    divided = np.where(gaps == 0, 1 / b, np.log1p(gaps / b) / gaps)
    value = -special.entr(a).sum() - np.sum(x * log_y)
    return value, (u * (np.log(a) + 1)) @ u.T - log_y, -v @ (divided * (v.T @ x @ v)) @ v.T
