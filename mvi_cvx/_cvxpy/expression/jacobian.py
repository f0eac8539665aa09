"""The Jacobian of a tape, by forward-mode automatic differentiation in all inputs at once.

By the tape's size, the chain rule is one triangular solve, one dense array, or sparse blocks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression.blocks import BlockChain, Edges
from mvi_cvx._cvxpy.expression.derivatives import partial
from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._cvxpy.expression.totals import best_stored
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _ChainSettings:
    """Which form of the chain rule is quickest, by the tape's length and width."""

    #: If length <= this, one triangular solve costs less than a NumPy call for each stage.
    max_solved_length: int = 160
    #: If width <= this, the result is dense: factorising it costs less than a sparse set-up.
    max_dense_width: int = 100
    #: If also length * width <= this, dense tangents for the whole tape stay in the cache.
    max_dense_entries: int = 400_000


_SETTINGS = _ChainSettings()


class Jacobian:
    """The Jacobian of a tape's outputs."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._slopes: list[graph.Node] = []
        self._slope_count = 0
        #: Where, among the slopes, stands the argument of each function that gives a Jacobian.
        self._arguments: dict[Stage, slice] = {}
        self._edges = [self._edges_of(stage) for stage in tape.stages]
        self.slope_tape = Tape(self._slopes, tape.width)
        self._narrow = tape.width <= _SETTINGS.max_dense_width
        self._small = self._narrow and tape.length * tape.width <= _SETTINGS.max_dense_entries
        has_matrix = any(stage.has_matrix for stage in tape.stages)
        self._tiny = (
            0 < tape.length <= _SETTINGS.max_solved_length and any(self._edges) and not has_matrix
        )

    def _edges_of(self, stage: Stage) -> list[Edges]:
        rows, slots = np.arange(stage.size), stage.operands[0]
        if stage.op == "sum":
            return [Edges(stage.targets, slots, None)]
        if stage.has_matrix:
            if stage.op == "opaque":
                self._arguments[stage] = self._keep([stage.nodes[0].args[0]])
            return [Edges(np.arange(len(slots)), slots, None)]
        if stage.op == "add":
            return [Edges(rows, operand, None) for operand in stage.operands]
        if stage.op == "opaque":
            if stage.data.slope is None:
                return []
            weights = self._keep([stage.data.slope(stage.nodes[0])])
            return [Edges(np.repeat(rows, len(slots)), np.tile(slots, stage.size), weights)]
        edges = []
        for position, operand in enumerate(stage.operands):
            slopes = [partial(node, position) for node in stage.nodes]
            if any(slopes):
                pairs = zip(slopes, stage.nodes, strict=True)
                weights = self._keep([slope or graph.spread(0.0, n.size) for slope, n in pairs])
                edges.append(Edges(rows, operand, weights))
        return edges

    def _keep(self, slopes: list[graph.Node]) -> slice:
        start = self._slope_count
        self._slopes += slopes
        self._slope_count += sum(slope.size for slope in slopes)
        return slice(start, self._slope_count)

    def at(self, point: Array, keep_totals: bool = False) -> Matrix:
        """With `keep_totals`, a `SparsePlusLowRank` where that is clearly cheaper to factor."""
        slopes, narrow = self.slope_tape.run(point), self._narrow
        with np.errstate(all="ignore"):
            called = {
                stage: stage.data.jacobian_at(slopes[where], stage.size)
                for stage, where in self._arguments.items()
            }
            # Only structural zeros keep an infinite slope from spreading NaN along its row.
            if self._small and np.isfinite(slopes).all():
                return self._by_solve(slopes) if self._tiny else self._by_array(slopes, called)
            matrix = self._chain.at(slopes, called, keep_totals and not narrow)
        if isinstance(matrix, SparsePlusLowRank):
            return matrix
        # A block may be the user's own matrix.
        return matrix.toarray() if narrow and sp.issparse(matrix) else best_stored(matrix.copy())

    @cached_property
    def _chain(self) -> BlockChain:
        return BlockChain(self._tape, self._edges, exact_zeros=self._small)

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

    def _by_array(self, slopes: Array, called: dict[Stage, Matrix]) -> Array:
        tangents = self._seed.copy()
        for stage, edges in zip(self._tape.stages, self._edges, strict=True):
            if stage.op in ("add", "sum", "product"):
                stage.run(tangents)
                continue
            if stage.has_matrix:
                tangents[stage.where] = called[stage] @ tangents[stage.operands[0]]
                continue
            result = tangents[stage.where]
            for _, slots, weights in edges:
                terms = tangents.take(slots, axis=0)
                terms *= slopes[weights, None]
                if stage.op == "opaque":
                    terms = terms.reshape(stage.size, -1, tangents.shape[1]).sum(axis=1)
                result += terms
        return tangents[self._tape.outputs]
