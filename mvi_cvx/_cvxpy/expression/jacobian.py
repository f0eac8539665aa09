"""The chain rule along a tape: by one triangular solve, one dense array or sparse blocks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.derivatives import partial
from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._linalg import nonzeros
from mvi_cvx._types import Array, Indices, Matrix

_TINY_LENGTH = 160
_SMALL_WIDTH = 100
_SMALL_ENTRIES = 400_000
# The share of nonzeros from which dense storage is the better one.
_DENSE_SHARE = 0.3
_MOST_FILL = 10_000_000


class _TooFull(Exception):
    pass


class _Edges(NamedTuple):
    """Row `rows[i]` of a stage changes with slot `slots[i]` at the rate `slopes[weights][i]`."""

    rows: Indices
    slots: Indices
    #: None where every rate is 1.
    weights: slice | None


class Jacobian:
    """The Jacobian of a tape's outputs."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._slopes: list[graph.Node] = []
        self._slope_count = 0
        self._edges = [self._edges_of(stage) for stage in tape.stages]
        self.slope_tape = Tape(self._slopes, tape.width)
        self._small = tape.width <= _SMALL_WIDTH and tape.length * tape.width <= _SMALL_ENTRIES
        has_product = any(stage.op == "product" for stage in tape.stages)
        self._tiny = 0 < tape.length <= _TINY_LENGTH and any(self._edges) and not has_product

    def _edges_of(self, stage: Stage) -> list[_Edges]:
        rows, slots = np.arange(stage.size), stage.operands[0]
        if stage.op == "sum":
            return [_Edges(stage.targets, slots, None)]
        if stage.op == "product":
            return [_Edges(np.arange(len(slots)), slots, None)]
        if stage.op == "add":
            return [_Edges(rows, operand, None) for operand in stage.operands]
        if stage.op == "opaque":
            if stage.data.slope is None:
                return []
            weights = self._keep([stage.data.slope(stage.nodes[0])])
            return [_Edges(np.repeat(rows, len(slots)), np.tile(slots, stage.size), weights)]
        edges = []
        for position, operand in enumerate(stage.operands):
            slopes = [partial(node, position) for node in stage.nodes]
            if any(slopes):
                pairs = zip(slopes, stage.nodes, strict=True)
                weights = self._keep([slope or graph.spread(0.0, n.size) for slope, n in pairs])
                edges.append(_Edges(rows, operand, weights))
        return edges

    def _keep(self, slopes: list[graph.Node]) -> slice:
        start = self._slope_count
        self._slopes += slopes
        self._slope_count += sum(slope.size for slope in slopes)
        return slice(start, self._slope_count)

    def at(self, point: Array, allow_operator: bool = False) -> Matrix:
        """With `allow_operator`, a `LinearOperator` where the matrix would dwarf the data."""
        slopes = self.slope_tape.run(point)
        with np.errstate(all="ignore"):
            # Only structural zeros keep an infinite slope from spreading NaN along its row.
            if self._small and np.isfinite(slopes).all():
                return (
                    self._by_solve(slopes)
                    if self._tiny
                    else self._by_array(slopes[:, None], self._seed.copy())
                )
            try:
                matrix = self._by_blocks(slopes, _MOST_FILL if allow_operator else np.inf)
            except _TooFull:
                return self._as_operator(
                    np.nan_to_num(slopes, posinf=1e100, neginf=-1e100)[:, None]
                )
        if not sp.issparse(matrix):
            return matrix
        if self._tape.width <= _SMALL_WIDTH or matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape):
            return matrix.toarray()
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def _seed(self) -> Array:
        return np.eye(self._tape.length, self._tape.width)

    @cached_property
    def _all_edges(self) -> tuple[Indices, Indices]:
        """Each edge's place in a matrix from slots to slots, and in the slopes followed by a 1."""
        places, weights, numbers = [], [], np.arange(self._slope_count)
        for stage, edges in zip(self._tape.stages, self._edges, strict=True):
            for rows, slots, where in edges:
                places.append(slots * self._tape.length + rows + stage.where.start)
                weights.append(np.full(len(rows), -1) if where is None else numbers[where])
        return np.concatenate(places), np.concatenate(weights)

    def _by_solve(self, slopes: Array) -> Array:
        """The tangents t satisfy t = seed + L t, with L strictly lower triangular."""
        (places, weights), length = self._all_edges, self._tape.length
        entries = np.bincount(places, -np.concatenate([slopes, [1.0]])[weights], length * length)
        tangents = dtrsm(1.0, entries.reshape(length, length).T, self._seed, lower=1, diag=1)
        return np.ascontiguousarray(tangents[self._tape.outputs])

    def _as_operator(self, slopes: Array) -> LinearOperator:
        tape = self._tape

        def product(direction: Array) -> Array:
            tangents = np.zeros((tape.length, 1))
            tangents[: tape.width, 0] = direction.ravel()
            return self._by_array(slopes, tangents)[:, 0]

        return LinearOperator((len(tape.outputs), tape.width), product, dtype=float)

    def _by_array(self, slopes: Array, tangents: Array) -> Array:
        for stage, edges in zip(self._tape.stages, self._edges, strict=True):
            if stage.op in ("add", "sum", "product"):
                stage.run(tangents)
                continue
            result = tangents[stage.where]
            for _, slots, weights in edges:
                terms = tangents.take(slots, axis=0)
                terms *= slopes[weights]
                if stage.op == "opaque":
                    terms = terms.reshape(stage.size, -1, tangents.shape[1]).sum(axis=1)
                result += terms
        return tangents[self._tape.outputs]

    @cached_property
    def _links(self) -> list[list["_Link"]]:
        """For each stage, and last for the outputs, how it draws on the blocks before it."""
        tape = self._tape
        blocks = [slice(0, tape.width), *(stage.where for stage in tape.stages)]
        block_of = np.full(tape.length, -1)
        for index, where in enumerate(blocks):
            block_of[where] = index
        heights = [len(s.operands[0]) if s.op == "product" else s.size for s in tape.stages]
        outputs = [_Edges(np.arange(len(tape.outputs)), tape.outputs, None)]
        return [
            [
                _Link(edge, block_of[edge.slots] == index, index, blocks[index], height)
                for edge in edges
                for index in np.flatnonzero(np.bincount(block_of[edge.slots] + 1)[1:]).tolist()
            ]
            for edges, height in zip(
                [*self._edges, outputs], [*heights, len(tape.outputs)], strict=True
            )
        ]

    def _by_blocks(self, slopes: Array, most: float) -> Matrix:
        tape = self._tape
        # None stands for the identity, the Jacobian of the input.
        blocks: list[Matrix] = [None]
        for stage, links in zip(tape.stages, self._links, strict=False):
            if stage.op == "product":
                whole_input = len(links) == 1 and links[0].block == 0 and links[0].is_identity
                inner = self._combine(links, blocks, slopes, len(stage.operands[0]), most)
                blocks.append(
                    _product(stage.data, None if whole_input else inner, self._small, most)
                )
            else:
                blocks.append(self._combine(links, blocks, slopes, stage.size, most))
        # A block may be the user's own matrix.
        return self._combine(self._links[-1], blocks, slopes, len(tape.outputs), most).copy()

    def _combine(
        self, links: list["_Link"], blocks: list[Matrix], slopes: Array, height: int, most: float
    ) -> Matrix:
        terms = [link.times(blocks[link.block], slopes, most) for link in links]
        return sum(terms[1:], terms[0]) if terms else sp.csr_array((height, self._tape.width))


class _Link:
    """The edges from one block to one stage, as a sparse matrix with a fixed pattern."""

    def __init__(self, edges: _Edges, chosen: Array, block: int, where: slice, height: int) -> None:
        picked = np.flatnonzero(chosen)
        picked = picked[np.argsort(edges.rows[picked], kind="stable")]
        counts = np.bincount(edges.rows[picked], minlength=height)
        self.block = block
        self._weights = None if edges.weights is None else picked + edges.weights.start
        self._columns = edges.slots[picked] - where.start
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        self._shape = (height, where.stop - where.start)
        self._fills = np.count_nonzero(counts) >= _DENSE_SHARE * height
        self.is_identity = (
            edges.weights is None
            and height == self._shape[1]
            and bool((counts == 1).all())
            and np.array_equal(self._columns, np.arange(height))
        )

    def times(self, block: Matrix, slopes: Array, most: float) -> Matrix:
        if self.is_identity and block is not None:
            return block
        weights = np.ones(len(self._columns)) if self._weights is None else slopes[self._weights]
        matrix = sp.csr_array((weights, self._columns, self._starts), shape=self._shape)
        if block is None:
            return matrix
        _limit_fill(matrix, block, most)
        return matrix @ (block if self._fills else sp.csr_array(block))


def _limit_fill(left: Matrix, right: Matrix, most: float) -> None:
    """Refuse a product far fuller than its factors, as that of F @ (F.T @ x) or x + sum(x) is."""
    cells = left.shape[0] * right.shape[1]
    if cells <= most:
        return
    by_column = (
        np.bincount(left.indices, minlength=left.shape[1]) if sp.issparse(left) else len(left)
    )
    by_row = (
        np.diff(right.tocsr().indptr) if sp.issparse(right) else np.full(len(right), right.shape[1])
    )
    if min(cells, np.sum(by_column * by_row.astype(float))) > max(
        most, 20 * (nonzeros(left) + nonzeros(right))
    ):
        raise _TooFull


def _product(data: graph.Product, inner: Matrix, keep_zeros_out: bool, most: float) -> Matrix:
    """The Jacobian of a product with a matrix of data, given that of its argument."""
    matrix = data.matrix()
    if data.columns > 1:
        matrix = sp.kron(matrix, sp.eye_array(data.columns), format="csr")
    elif sp.issparse(matrix) or keep_zeros_out:
        matrix = sp.csr_array(matrix)
    if inner is None:
        return matrix
    _limit_fill(matrix, inner, most)
    if sp.issparse(matrix) or not sp.issparse(inner):
        return matrix @ inner
    used = np.unique(inner.indices)
    if len(used) >= _DENSE_SHARE * inner.shape[1]:
        full = inner.nnz >= 0.05 * np.prod(inner.shape)
        return matrix @ (inner.toarray() if full else inner)
    # A dense block of a sparse whole.
    entries = (matrix @ inner[:, used]).ravel()
    starts = np.arange(len(matrix) + 1) * len(used)
    shape = (len(matrix), inner.shape[1])
    return sp.csr_array((entries, np.tile(used, len(matrix)), starts), shape=shape)
