"""G = inv(W'W + δ) as a sum of rank-one terms weight × q q', and their rows q'A.

This spectral form stays finite at a solution, where W'W has eigenvalues of 0 and of infinity.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Batch, BlockFor, Cones
from mvi_cvx._kkt.cones.base import Directions
from mvi_cvx._types import Array, Indices, Matrix


class CurvedTerms(NamedTuple):
    """The terms of one batch of curved cones."""

    batch: Batch
    directions: Directions
    #: Where they stand among all terms: the first of each cone, then the second, and so on.
    place: slice


class Terms:
    """Each row of A is a term, with q a unit vector. The cones' directions follow them."""

    def __init__(
        self, cones: Cones, blocks: list[BlockFor], delta: Array | float, factor: Array | float
    ) -> None:
        """`factor` times G. It and `delta` are numbers, or are constant on each cone's rows."""
        self.cones = cones
        self.curved: list[CurvedTerms] = []
        diagonal, weights, start = np.empty(cones.size), [], cones.size
        zero = slice(cones.sizes.zero)
        diagonal[zero] = _at(factor, zero) / _at(delta, zero)
        for batch, block_for in zip(cones.batches, blocks, strict=True):
            leaders = batch.rows[:, :1]
            block, own = block_for(_at(delta, leaders)), _at(factor, leaders)
            diagonal[batch.rows] = block.diagonal * own
            if block.directions is not None:
                weights.append((block.weights * own).T.ravel())
                self.curved.append(
                    CurvedTerms(batch, block.directions, slice(start, start + weights[-1].size))
                )
                start += weights[-1].size
        self.weights = np.concatenate([diagonal, *weights]) if weights else diagonal

    def with_weights(self, weights: Array) -> Self:
        changed = copy.copy(self)
        changed.weights = weights
        return changed

    def project(self, v: Array) -> Array:
        """Each term's q'v."""
        if not self.curved:
            return v
        parts = (t.directions.project(v[t.batch.rows]).T.ravel() for t in self.curved)
        return np.concatenate([v, *parts])

    def combine(self, coefficients: Array) -> Array:
        """The sum of the terms' q with these coefficients, which it overwrites."""
        total = coefficients[: self.cones.size]
        for batch, directions, place in self.curved:
            total[batch.rows] += directions.combine(coefficients[place].reshape(batch.rank, -1).T)
        return total

    def times(self, v: Array) -> Array:
        return self.combine(self.weights * self.project(v))

    def by_term(self, by_row: Array) -> Array:
        """From values that are constant on each cone's rows."""
        parts = (np.tile(by_row[t.batch.rows[:, 0]], t.batch.rank) for t in self.curved)
        return np.concatenate([by_row, *parts])

    def weights_by_cone(self) -> Iterator[Array]:
        """For each batch, (c, k)."""
        return (self.weights[t.place].reshape(t.batch.rank, -1).T for t in self.curved)


class Support:
    """The columns that each cone of a batch touches. Every q'A of the cone lies on them."""

    def __init__(self, A: Matrix, batch: Batch) -> None:
        count, dimension = batch.rows.shape
        rows = batch.rows.ravel(order="C")
        lengths = A.indptr[rows + 1] - A.indptr[rows]
        entries, local = ranges(A.indptr[rows], lengths), np.repeat(np.arange(rows.size), lengths)
        keys = local // dimension * A.shape[1] + A.indices[entries]
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        #: One entry for each pair of a cone and a column of it, cone by cone.
        self.cones, self.columns = np.divmod(keys[firsts], A.shape[1])
        self.starts = np.searchsorted(self.cones, np.arange(count + 1))
        self._parts = sp.csr_array(
            (A.data[entries[order]], local[order], np.append(firsts, keys.size)),
            shape=(firsts.size, rows.size),
        )

    def values(self, directions: Directions) -> Array:
        """The entries of q'A: one row for each pair, one column for each direction."""
        return directions.project_columns(self._parts, self.cones)


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """The ranges from each start, end to end."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if ends.size else 0) + np.repeat(starts - ends + lengths, lengths)


def _at(values: Array | float, where: Indices | slice) -> Array | float:
    return values[where] if isinstance(values, np.ndarray) else values
