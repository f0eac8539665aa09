"""The chain rule for a large tape: one block of the Jacobian a stage, sparse where it can be."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._cvxpy.expression.totals import TOTALS, Totals, as_csr, widened
from mvi_cvx._cvxpy.graph import Product
from mvi_cvx._types import Array, Indices, Mask, Matrix


class Edges(NamedTuple):
    """Row `rows[i]` of a stage changes with slot `slots[i]` at the rate `slopes[weights][i]`."""

    rows: Indices
    slots: Indices
    #: None where every rate is 1.
    weights: slice | None


class BlockChain:
    """`edges` are by stage. `exact_zeros` keeps zeros in the data away from infinite slopes."""

    def __init__(self, tape: Tape, edges: list[list[Edges]], exact_zeros: bool) -> None:
        self._tape, self._edges, self._exact_zeros = tape, edges, exact_zeros
        #: For each product: the data when it was last seen, and the product's own Jacobian.
        self._expanded: dict[Product, tuple[Matrix, Matrix]] = {}
        #: The totals that were last set aside, and the reach that avoids them.
        self._direct: tuple[Indices, Array] | None = None
        blocks = [slice(0, tape.width), *(stage.where for stage in tape.stages)]
        block_of = np.full(tape.length, -1)
        for index, where in enumerate(blocks):
            block_of[where] = index
        heights = [len(s.operands[0]) if s.has_matrix else s.size for s in tape.stages]
        outputs = [Edges(np.arange(len(tape.outputs)), tape.outputs, None)]
        #: For each stage, and last for the outputs, how it draws on the blocks before it.
        self._links = [
            [
                _Link(edge, block_of[edge.slots] == index, index, blocks[index], height)
                for edge in of_stage
                for index in np.flatnonzero(np.bincount(block_of[edge.slots] + 1)[1:]).tolist()
            ]
            for of_stage, height in zip(
                [*edges, outputs], [*heights, len(tape.outputs)], strict=True
            )
        ]

    def at(self, slopes: Array, called: dict[Stage, Matrix], keep_totals: bool) -> Matrix:
        """The Jacobian, which may share its data with the user's own matrix.

        `called` has the Jacobians of the stages that get theirs from a function.
        """
        tape = self._tape
        totals = Totals((len(tape.outputs), tape.width), self._reach) if keep_totals else None
        # None stands for the identity, the Jacobian of the input.
        blocks: list[Matrix] = [None]
        for stage, links in zip(tape.stages, self._links, strict=False):
            if not stage.has_matrix:
                block = self._combine(links, blocks, slopes, stage.size)
            else:
                is_input = len(links) == 1 and links[0].block == 0 and links[0].is_identity
                height = len(stage.operands[0])
                inner = None if is_input else self._combine(links, blocks, slopes, height)
                own = self._matrix_of(stage.data) if stage.op == "product" else called[stage]
                block = self._product(own, inner)
            blocks.append(totals.set_aside(block, stage.where) if totals else block)
        block = self._combine(self._links[-1], blocks, slopes, len(tape.outputs))
        if totals is None or block.shape[1] == tape.width:
            return block
        if self._direct is None or not np.array_equal(self._direct[0], totals.slots):
            self._direct = totals.slots, self._reach_avoiding(totals.slots)
        return totals.jacobian(block, self._direct[1])

    @cached_property
    def _reach(self) -> Array:
        return self._reach_avoiding(np.empty(0, np.intp))

    def _reach_avoiding(self, avoided: Indices) -> Array:
        """For each slot, an estimate of how many outputs depend on it, but not through those."""
        tape = self._tape
        reach = np.bincount(tape.outputs, minlength=tape.length).astype(float)
        most = np.full(tape.length, float(len(tape.outputs)))
        most[avoided] = 0.0
        for stage, edges in zip(reversed(tape.stages), reversed(self._edges), strict=True):
            passed = np.minimum(reach[stage.where], most[stage.where])
            if stage.op == "product" and passed.any():
                pattern = (stage.data.matrix() != 0).T
                passed = np.ravel(pattern @ passed.reshape(-1, stage.data.columns))
            elif stage.has_matrix:
                passed = np.full(len(stage.operands[0]), passed.max())
            for rows, slots, _ in edges:
                np.add.at(reach, slots, passed[rows])
        return reach

    def _combine(
        self, links: list["_Link"], blocks: list[Matrix], slopes: Array, height: int
    ) -> Matrix:
        terms = [link.times(blocks[link.block], slopes) for link in links]
        width = max((term.shape[1] for term in terms), default=self._tape.width)
        terms = [term if term.shape[1] == width else widened(term, width) for term in terms]
        return sum(terms[1:], terms[0]) if terms else sp.csr_array((height, width))

    def _matrix_of(self, data: Product) -> Matrix:
        """A product's Jacobian in its argument. It is sparse if the data are mostly zeros."""
        value, matrix = self._expanded.get(data, (None, None))
        if value is not data.source.value:
            matrix = data.matrix()
            if data.columns > 1:
                matrix = sp.kron(matrix, sp.eye_array(data.columns), format="csr")
            elif self._exact_zeros or sp.issparse(matrix) or not _suits_blas(matrix):
                matrix = as_csr(matrix)
            self._expanded[data] = data.source.value, matrix
        return matrix

    def _product(self, matrix: Matrix, inner: Matrix) -> Matrix:
        """matrix @ inner, where None is the identity."""
        if inner is None:
            return matrix
        if sp.issparse(matrix) or not sp.issparse(inner):
            return matrix @ inner
        used = np.flatnonzero(np.bincount(inner.indices))
        height, width = len(matrix), inner.shape[1]
        if width == self._tape.width and len(used) >= TOTALS.dense_fraction * width:
            return _dense_product(matrix, inner)
        # A dense block of a sparse whole.
        block = as_csr(_dense_product(matrix, inner[:, used]))
        return sp.csr_array((block.data, used[block.indices], block.indptr), (height, width))


def _suits_blas(matrix: Matrix) -> bool:
    count = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    return bool(count >= TOTALS.blas_fraction * np.prod(matrix.shape))


def _dense_product(dense: Array, sparse: Matrix) -> Array:
    return dense @ (sparse.toarray() if _suits_blas(sparse) else sparse)


class _Link:
    """The edges from one block to one stage, as a sparse matrix with a fixed pattern."""

    def __init__(self, edges: Edges, chosen: Mask, block: int, where: slice, height: int) -> None:
        picked = np.flatnonzero(chosen)
        picked = picked[np.argsort(edges.rows[picked], kind="stable")]
        counts = np.bincount(edges.rows[picked], minlength=height)
        self.block = block
        self._weights = None if edges.weights is None else picked + edges.weights.start
        self._columns = edges.slots[picked] - where.start
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        self._shape = (height, where.stop - where.start)
        self._fills = np.count_nonzero(counts) >= TOTALS.dense_fraction * height
        self.is_identity = (
            edges.weights is None
            and height == self._shape[1]
            and bool((counts == 1).all())
            and np.array_equal(self._columns, np.arange(height))
        )

    def times(self, block: Matrix, slopes: Array) -> Matrix:
        if self.is_identity and block is not None:
            return block
        weights = np.ones(len(self._columns)) if self._weights is None else slopes[self._weights]
        matrix = sp.csr_array((weights, self._columns, self._starts), shape=self._shape)
        if block is not None:
            return matrix @ (block if self._fills else as_csr(block))
        # Merging repeated columns in place would change the pattern for the next call.
        matrix = matrix.copy()
        matrix.sum_duplicates()
        return matrix
