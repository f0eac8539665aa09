"""Proofs that a stationary point is a player's best choice, by Lagrangian sufficiency.

It is, if the player's Lagrangian, at the multipliers found, is convex in all that they move. That
is judged term by term by CVXPY's rules, with the quadratic terms judged together by their Hessian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.definite import is_semidefinite
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.fixing import Fixing, Values
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.unknowns import Unknowns, total
from mvi_cvx._linalg import as_array
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, rescaled
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Matrix

# Up to this order a Hessian is factorised dense.
_DENSE_ORDER = 200


class Convexity:
    """What holds at any point is worked out once, and for all players together."""

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        #: Those whose convexity may depend on what the others do.
        self._tested_at_point: list[Loss] = []
        #: Those for whom no proof can be had at any point.
        self._never_provable: list[Loss] = []
        self._quadratic: list[Loss] = []
        #: The last Jacobian and its indefinite blocks. An affine graph keeps one while it can.
        self._last: tuple[Matrix, list[int]] | None = None
        parts, are_only_quadratic = [], True
        for loss in conditions.losses:
            found = self._quadratic_terms(loss)
            if found is None:
                (
                    self._never_provable if self._is_beyond_rules(loss) else self._tested_at_point
                ).append(loss)
            elif found.nodes:
                self._quadratic.append(loss)
                parts.append(found.nodes)
                are_only_quadratic &= found.is_only_quadratic
        if are_only_quadratic:
            self._slopes = conditions.operator
            self._rows = [loss.where for loss in self._quadratic]
        else:
            pairs = zip(parts, self._quadratic, strict=True)
            slopes = [node for part, loss in pairs for node in gradient(total(part), loss.inputs)]
            self._slopes = CompiledGraph(slopes, conditions.width)
            ends = np.cumsum([loss.size for loss in self._quadratic]).tolist()
            self._rows = list(map(slice, [0, *ends], ends))

    def unproved(self, z: Array, values: Values) -> list[Loss]:
        """The players whose problem may not be convex while the others are fixed at z."""
        found = self._indefinite(z) if self._quadratic else []
        if self._tested_at_point:
            self._conditions.limits.refresh()
            low = self._conditions.limits.box()[0]
            found += [
                each for each in self._tested_at_point if not self._is_convex(each, z, values, low)
            ]
        return sorted([*found, *self._never_provable], key=lambda loss: loss.index)

    def _indefinite(self, z: Array) -> list[Loss]:
        """The players whose quadratic terms are not convex. The operator is up to date."""
        if self._slopes is not self._conditions.operator:
            self._slopes.refresh()
        jacobian = self._slopes.jacobian(z, allow_operator=True)
        if self._last is None or self._last[0] is not jacobian:
            columns = [loss.where for loss in self._quadratic]
            self._last = jacobian, _not_semidefinite(jacobian, self._rows, columns)
        return [self._quadratic[at] for at in self._last[1]]

    def _quadratic_terms(self, loss: Loss) -> "_QuadraticTerms | None":
        """None unless all the other terms are convex as they are written."""
        if loss.costate is not None:
            return None
        nodes, is_only_quadratic = [], True
        for term in loss.lagrangian:
            degree = graph.degree(term.node, loss.own) if term.smoothed is term.written else np.inf
            if degree == 2:
                nodes.append(term.node)
            elif degree > 2:
                if not self._conditions.unknowns.splitter.is_convex(term.sign, term.written):
                    return None
                is_only_quadratic = False
        return _QuadraticTerms(nodes, is_only_quadratic)

    def _is_beyond_rules(self, loss: Loss) -> bool:
        """Whether a term is a product of degree above 2 in the player's variables, as a nonlinear
        price times a quantity is. CVXPY's rules cannot prove that convex at any point."""
        splitter = self._conditions.unknowns.splitter
        return any(
            term.smoothed is term.written
            and splitter.is_product_in(term.written, loss.moving)
            and not splitter.has_parameter(term.written)  # It could be an exponent of 1.
            and graph.degree(term.node, loss.moving) > 2
            for term in loss.terms
        )

    def _is_convex(self, loss: Loss, z: Array, values: Values, low: Array) -> bool:
        """With the rivals' choices, the multipliers and the subgradients as numbers.

        Each term must be convex by CVXPY's rules, or split into such terms and quadratic ones. A
        term with a kink may instead be replaced by its linearisation at the subgradient found, if
        that is a minorant. The sum of the quadratic terms must have a semidefinite Hessian, along
        the state equations if those are linear; entries that are rounding there count as zero.
        """
        time_left()
        conditions, own, standins = self._conditions, Unknowns(), {}
        unknowns, states = conditions.unknowns, conditions.state_map
        moved = [
            *loss.player.variables,
            *(conditions.declared.states if loss.costate is not None else ()),
        ]
        for variable in moved:
            signed = variable.is_nonneg() or bool((low[unknowns.slice_of(variable)] >= 0).all())
            standins[variable.id] = cp.Variable(variable.shape, nonneg=signed)
            own.add(standins[variable.id])
        fix = Fixing(unknowns.splitter, values, loss.moving, standins)

        def sign_of(factor: cp.Expression) -> int:
            return own.splitter.sign(fix(factor))

        quadratic = []
        for sign, written, smoothed, _ in loss.lagrangian:
            fixed = fix(written)
            if own.splitter.is_convex(sign, fixed) and (
                smoothed is not written or graph.degree(own.lower(fixed), -1) != 2
            ):
                continue
            if smoothed is not written:
                if not unknowns.smoother.stays_below(sign, smoothed, loss.moving, sign_of):
                    return False
                fixed = fix(smoothed)
            for side, part in own.splitter.terms(fixed, sign, finest=True):
                degree = 0 if part.is_zero() else graph.degree(node := own.lower(part), -1)
                if degree == 2:
                    quadratic.append(node * float(side))
                elif degree > 2 and not own.splitter.is_convex(side, part):
                    return False
        if not quadratic:
            return True
        slopes = CompiledGraph(gradient(total(quadratic), own.nodes), own.width)
        hessian = slopes.jacobian(np.zeros(own.width))
        if loss.costate is not None and states and states.are_linear_in(loss.moving):
            moves = np.vstack([np.eye(loss.size), states.derivative(z[: states.width], loss.where)])
            terms = np.abs(moves).T @ (abs(hessian) @ np.abs(moves))
            hessian = moves.T @ (hessian @ moves)
            hessian[np.abs(hessian) < DECOMPOSITION * terms] = 0.0
        return _is_semidefinite(hessian)


class _QuadraticTerms(NamedTuple):
    nodes: list[Node]
    #: Whether the Lagrangian has no other curved term, so that T's Jacobian holds their Hessian.
    is_only_quadratic: bool


def _is_semidefinite(matrix: Matrix) -> bool:
    """Judged at a unit diagonal, so that the variables' units do not matter."""
    matrix = as_array(matrix) if matrix.shape[0] <= _DENSE_ORDER else matrix
    diagonal = matrix.diagonal()
    if not (diagonal >= 0).all() or (abs(matrix) @ np.ones(len(diagonal)))[diagonal == 0].any():
        return False
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return is_semidefinite(rescaled(matrix, units, units))


def _not_semidefinite(matrix: Matrix, rows: Sequence[slice], columns: Sequence[slice]) -> list[int]:
    """The places of the square blocks that are not positive semidefinite."""
    sizes = [where.stop - where.start for where in rows]
    block_of, ends = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)
    by_row, by_column = (np.r_[tuple(slices)] for slices in (rows, columns))
    blocks = _diagonal_blocks(matrix, by_row, by_column, block_of)
    # Diagonal dominance (Gershgorin's discs) proves most blocks semidefinite at once.
    dominant = 2 * blocks.diagonal() >= abs(blocks) @ np.ones(len(block_of))
    return [
        index
        for index in np.unique(block_of[~dominant]).tolist()
        if not _is_semidefinite(blocks[(at := slice(ends[index] - sizes[index], ends[index])), at])
    ]


def _diagonal_blocks(matrix: Matrix, rows: Indices, columns: Indices, block_of: Indices) -> Matrix:
    """`matrix[rows][:, columns]` with zeros outside the blocks, and no total multiplied out."""
    if isinstance(matrix, SparsePlusLowRank):

        def by_block(factor: Matrix) -> Matrix:
            """Each block gets its own copy of the totals."""
            entries = sp.coo_array(factor)
            places = entries.row, block_of[entries.row] * matrix.rank + entries.col
            shape = len(block_of), (block_of[-1] + 1) * matrix.rank
            return sp.csr_array((entries.data, places), shape)

        totals = by_block(matrix.left[rows]) @ by_block(matrix.right[:, columns].T).T
        return _diagonal_blocks(matrix.sparse, rows, columns, block_of) + totals
    entries = sp.coo_array(matrix[rows][:, columns])
    kept = block_of[entries.row] == block_of[entries.col]
    return sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
