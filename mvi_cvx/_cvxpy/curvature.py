"""Making CVXPY's rules of convexity safe to ask on any ordinary model."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap

from mvi_cvx._cvxpy.definite import is_semidefinite
from mvi_cvx._cvxpy.walk import walk

# CVXPY's rules take about six frames of Python's thousand for each level of an expression.
_SHALLOW = 30


def prepare(parts: Sequence[Any]) -> None:
    """After this, `is_convex`, `is_dcp` and the like neither recurse deeply nor call ARPACK."""
    prepare_walked(walk(parts))


def prepare_walked(walked: Sequence[Any]) -> None:
    depths: dict[int, int] = {}
    for part in walked:
        if not part.args:
            continue
        if type(part) is cp.QuadForm:
            _decide_definiteness(part.args[1])
        depth = depths[id(part)] = 1 + max([depths.get(id(arg), 0) for arg in part.args])
        if depth > _SHALLOW and isinstance(part, cp.Expression):
            # CVXPY remembers these, so that asking from the leaves up never goes deep.
            for question in (part.is_constant, part.is_nonneg, part.is_nonpos):
                question()
            for question in (part.is_convex, part.is_concave, part.is_affine):
                question()


def assumed_nonneg(expression: cp.Expression) -> cp.Expression:
    """The expression, with a sign that the rules cannot see but the caller knows."""
    return nonneg_wrap(expression)


def _decide_definiteness(matrix: cp.Expression) -> None:
    """CVXPY asks ARPACK, which is slow and fails on ill-conditioned matrices, unless it knows."""
    for part in walk([matrix], below=lambda each: () if _is_wrapped(each) else each.args):
        square = part.ndim == 2 and part.shape[0] == part.shape[1]
        if isinstance(part, cp.Constant) and square and part._psd_test is None:
            if part.is_complex():
                continue
            part._psd_test = is_semidefinite(part.value)
            part._nsd_test = is_semidefinite(-part.value)


def _is_wrapped(part: cp.Expression) -> bool:
    return type(part).__name__ in ("psd_wrap", "nsd_wrap")  # CVXPY 1.8 has only the first.
