"""Farkas certificates: find v in a cone with G v = 0 and c'v < 0, given an approximate one.

A small norm of G v proves nothing. It only rules out solutions of the original problem up to the
size -c'v / |G v|, and a chain such as x[t + 1] = 1.1 x[t] + 1 has its solution beyond any such
size. So v is judged by Oettli and Prager's componentwise backward error,

    ω = max over i of |G v|[i] / (|G| |v|)[i].

It is an exact certificate for a matrix whose entries differ from those of G by the fraction ω, and
whose zeros are the same. ω does not change when rows or columns are rescaled.

An interior-point method leaves ω near 1, because entries that should be zero are only small. So the
vector is first refined by affine scaling steps: v + W ξ with W = diag(sqrt |v|), and the least |ξ|
that solves the equations. Such a step zeroes an entry that the equations force to zero. Where they
force v onto the boundary of a curved cone, as onto matrices of low rank, W must follow it
instead (`membership.py`), and the steps are those of Gauss and Newton.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import TooLargeError
from mvi_cvx._linalg import TINY, dense_solver, norm_inf, sparse_solver, weighted_gram
from mvi_cvx._rounding import FEW_OPERATIONS, LINEAR_SOLVE, LONG_SUM
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _RefinementSettings:
    #: A certificate needs -c'v > (least_margin + this * ω) |c|'|v|. A backward error ω moves c'v
    #: by ω |c|'|v| times a condition number, for which this stands.
    margin_per_error: float = 1e4
    max_steps: int = 40  #: On the boundary of a curved cone a step may only divide ω by 4.
    #: Give up after so many steps in a row that neither halve ω nor set an entry to zero.
    max_idle_steps: int = 5
    vanished: float = 1e-7  #: An entry that a step multiplies by less than this is set to zero.
    min_margin_fraction: float = 1e-3  #: Give up once -c'v is below this times what it was.
    #: δ in (B B' + δ I) λ = r, where B has rows of length 1. It makes dependent rows harmless.
    regularisation: float = LONG_SUM
    refinements: int = 4  #: Solves with each factorisation, which remove the bias of δ.
    dense_fraction: float = 0.1  #: B is stored dense if more than this fraction of it is nonzero.


_SETTINGS = _RefinementSettings()


class Alternative(NamedTuple):
    """G v = 0 and c'v < 0 with v in a cone: one side of a theorem of the alternative."""

    G: Matrix
    c: Array
    #: From any vector to one near it in the cone.
    moved_inside: Callable[[Array], Array]
    #: From v to the W of a step that follows the boundary of the cone; None if it is polyhedral.
    directions: Callable[[Array], Matrix] | None
    #: The least -c'v / |c|'|v| that counts.
    least_margin: float
    #: The backward error that is allowed, in all rows or in each.
    tolerance: Array | float = LINEAR_SOLVE

    def certificate_near(self, guess: Array) -> Array | None:
        """A vector that passes the componentwise test, if refining `guess` leads to one."""
        if not 0 < norm_inf(guess) < inf:
            return None
        with suppress(np.linalg.LinAlgError, TooLargeError):
            for directions in [_entrywise, self.directions] if self.directions else [_entrywise]:
                if (v := self._refined(guess, directions)) is not None:
                    return v
        return None

    def _refined(self, v: Array, directions: Callable[[Array], Matrix]) -> Array | None:
        v, abs_G = self.moved_inside(v / norm_inf(v)), abs(self.G)
        first_margin = -float(self.c @ v)
        least_error, fewest_entries, idle_steps = inf, v.size + 1, 0
        for _ in range(_SETTINGS.max_steps):
            time_left()
            errors = np.abs(self.G @ v) / np.maximum(abs_G @ np.abs(v), TINY)
            error, entries = norm_inf(errors), int(np.count_nonzero(v))
            if (errors <= self.tolerance).all() and self._has_margin(v, error):
                return v
            idle_steps = (
                0 if error < least_error / 2 or entries < fewest_entries else idle_steps + 1
            )
            if idle_steps == _SETTINGS.max_idle_steps:
                return None
            least_error, fewest_entries = min(least_error, error), min(fewest_entries, entries)
            v = self.moved_inside(self._step(v, directions(v)))
            if not -(self.c @ v) > _SETTINGS.min_margin_fraction * max(first_margin, 0.0):
                return None
        return None

    def _has_margin(self, v: Array, error: float) -> bool:
        needed = self.least_margin + _SETTINGS.margin_per_error * error
        # The scaled constants are near 1, so each may be off by FEW_OPERATIONS, as a rounded 0 is.
        rounded_zeros = FEW_OPERATIONS * np.abs(v[self.c != 0]).sum()
        return bool(-(self.c @ v) > needed * (np.abs(self.c) @ np.abs(v)) + rounded_zeros)

    def _step(self, v: Array, W: Matrix) -> Array:
        """v + W ξ, with the least |ξ| that solves the equations."""
        W = W[:, np.unique(W.indices[W.data != 0])]
        B = (self.G @ W).tocsr()
        # Where a row of B cancels, the row's terms are a safer scale than its length.
        lengths = np.sqrt(self.G.power(2) @ W.power(2).sum(axis=1))
        rows = np.flatnonzero(lengths)
        if not rows.size:
            return v
        # Row i has the weight sqrt(LINEAR_SOLVE / tolerance[i]), so that δ outweighs its noise.
        weights = (np.sqrt(LINEAR_SOLVE / self.tolerance) / np.where(lengths, lengths, 1.0))[rows]
        least_norm, moved = _least_norm_solver(sp.diags_array(weights) @ B[rows]), v
        for _ in range(_SETTINGS.refinements):
            moved = moved - W @ least_norm(weights * (self.G @ moved)[rows])
        return np.where(np.abs(moved) > _SETTINGS.vanished * np.abs(v), moved, 0.0)


def _entrywise(v: Array) -> Matrix:
    return sp.diags_array(np.sqrt(np.abs(v)), format="csr")


def _least_norm_solver(B: Matrix) -> Callable[[Array], Array]:
    """r -> B' inv(B B' + δ I) r. A sparse B B' is not formed, since one long column fills it."""
    (height, width), delta = B.shape, _SETTINGS.regularisation
    if B.nnz > _SETTINGS.dense_fraction * height * width:
        dense = B.toarray()
        solve = dense_solver(weighted_gram(dense.T, np.ones(width)) + delta * np.eye(height))
        return lambda r: solve(r) @ dense
    blocks = [[sp.eye_array(width), B.T], [B, -delta * sp.eye_array(height)]]
    solve = sparse_solver(sp.block_array(blocks, format="csr"))
    return lambda r: solve(np.concatenate([np.zeros(width), r]))[:width]
