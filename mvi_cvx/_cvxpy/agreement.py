"""Whether a compiled model has, at a solution, the values of the model as it is written.

An unknown that stands for an atom equals it only as far as a multiplier presses it down. So each
difference is weighed by its multiplier, and set against the duality gap and the tolerance.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.as_written import AsWritten, Evaluation
from mvi_cvx._cvxpy.conic.constraints import is_two_sided
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices

# Each of the many rows behind a term may be off by tol, so only this multiple is a disagreement.
_LENIENCE = 100


class Agreement:
    """Of g and of the inequalities that hold nonlinear atoms."""

    def __init__(
        self, layout: VariableLayout, g: cp.Expression | None, constraints: Sequence[cp.Constraint]
    ) -> None:
        #: Those inequalities, by index.
        self.curved = [
            index
            for index, constraint in enumerate(constraints)
            if constraint.size
            and not all(arg.is_affine() for arg in constraint.args)
            and not is_two_sided(constraint)
        ]
        self.has_g = g is not None
        self._constraints = [constraints[index] for index in self.curved]
        self._members = np.repeat(np.arange(len(self.curved)), [c.size for c in self._constraints])
        self.as_written = AsWritten(layout, g, self._constraints)

    def fault(
        self,
        written: Evaluation,
        data: ProblemData,
        constant: float,
        rows: Indices,
        solution: tuple[Array, Array],
        tol: float,
        size_of_terms: float,
    ) -> str | None:
        """`constant` completes the compiled g. `rows` are the inequalities', or -1 if dropped."""
        (z, y), (P, c, A, b, _) = solution, data.program
        slack, slope, lengths = b - A @ z, P @ z + c, np.abs(z)
        gap = np.abs(np.bincount(data.cones.leader, y * slack)).sum()
        gap += np.abs(z * (slope + A.T @ y))[data.copies == 0].sum()
        terms = np.abs(y) @ (abs(A) @ lengths + np.abs(b)) + abs(constant)
        terms += lengths @ (abs(P) @ lengths + np.abs(c))
        allowed = gap + tol * size_of_terms + LONG_SUM * terms
        value = z @ (slope + c) / 2 + constant
        if abs(written.g - value) > _LENIENCE * (allowed + tol * written.g_size):
            return f"g is {written.g:.9g} as written, but {value:.9g} as compiled."
        own, size = (part[: rows.size] for part in written.slacks)
        kept = (rows >= 0) & (size >= 0)
        excess = np.abs(own[kept] - slack[rows[kept]]) - _LENIENCE * tol * size[kept]
        misfit = np.bincount(self._members[kept], np.abs(y[rows[kept]]) * excess)
        if (misfit > _LENIENCE * allowed).any():
            return (
                f"{describe(self._constraints[np.nanargmax(misfit)])} is not compiled as written."
            )
        return None
