"""The atom behind `mvi.power`, with its rules of convexity and its power cones.

Pickled models name `ExactPower` by this module.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from scipy import sparse, special

from mvi_cvx._cvxpy.atom_data import dense
from mvi_cvx._types import Array


class ExactPower(Elementwise):
    """The base has the atom's shape. Its curvature is known only for exponents that are numbers."""

    def name(self) -> str:
        return f"power({self.args[0].name()}, {self.args[1].name()})"

    def numeric(self, values: list[Any]) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(np.power(*map(_as_floats, values)))

    def exponents(self) -> Array:
        """One for each entry. They are NaN, which fails every comparison, unless they are fixed."""
        exponent = self.args[1]
        value = np.nan if exponent.variables() or exponent.parameters() else exponent.value
        return np.broadcast_to(_as_floats(value), self.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        p = self.exponents()
        return self.args[0].is_nonneg() or bool((np.abs(p % 2 - 1) > 0).all()), False

    def is_atom_convex(self) -> bool:
        p = self.exponents()
        anywhere = (p == 1) | ((p >= 0) & (p % 2 == 0))
        return bool((anywhere | (((p >= 1) | (p <= 0)) & self._keeps_base_nonneg(p))).all())

    def is_atom_concave(self) -> bool:
        p = self.exponents()
        return bool(((p >= 0) & (p <= 1)).all())

    def is_incr(self, idx: int) -> bool:
        p = self.exponents()
        return idx == 0 and bool(((p >= 0) & ((p <= 1) | self.args[0].is_nonneg())).all())

    def is_decr(self, idx: int) -> bool:
        p = self.exponents()
        return idx == 0 and bool(((p == 0) | ((p < 0) & self._keeps_base_nonneg(p))).all())

    def is_atom_smooth(self) -> bool:
        return True

    def _keeps_base_nonneg(self, p: Array) -> Any:
        """By the base's own sign, or by the domain of a fractional power."""
        return (p % 1 > 0) | self.args[0].is_nonneg()

    def _domain(self) -> list[cp.Constraint]:
        fractional = self.exponents() % 1 > 0
        return [cp.multiply(1.0 * fractional, self.args[0]) >= 0] if fractional.any() else []

    def _grad(self, values: list[Any]) -> list[Any]:
        x, p = np.broadcast_arrays(*map(_as_floats, values))
        with np.errstate(all="ignore"):
            slopes = np.where(p == 0, 0.0, p * x ** (p - 1)), special.xlogy(x**p, x)
        gradients = []
        for arg, slope in zip(self.args, slopes, strict=True):
            rows = np.broadcast_to(np.arange(arg.size).reshape(arg.shape, order="F"), self.shape)
            entries = np.ravel(slope, order="F"), (rows.ravel(order="F"), np.arange(self.size))
            gradient = sparse.csc_array(entries, (arg.size, self.size))
            gradients.append(gradient if np.isfinite(slope).all() else None)
        return gradients


def _as_floats(value: Any) -> Array:
    return np.asarray(dense(value), dtype=float)


def _as_power_cones(atom: ExactPower, args: list[Any], solver_context: Any = None) -> Any:
    """A variable that cones hold above a convex power, or below a concave one; and those cones."""
    p = atom.exponents().ravel()
    base = cp.vec(args[0], order="C")
    bound, constraints = cp.Variable(atom.size), []

    def state(chosen: Any, constraint: Any) -> None:
        if (at := np.flatnonzero(chosen)).size:
            constraints.append(constraint(base[at], bound[at], np.ones(at.size), p[at]))

    state(p == 0, lambda x, t, one, p: t == one)
    state(p == 1, lambda x, t, one, p: t == x)
    state(p < 0, lambda x, t, one, p: cp.PowCone3D(x, t, one, p / (p - 1)))
    state((p > 0) & (p < 1), lambda x, t, one, p: cp.PowCone3D(x, one, t, p))
    state(p > 1, lambda x, t, one, p: cp.PowCone3D(t, one, x, 1 / p))
    state((p > 1) & (p % 1 > 0), lambda x, t, one, p: x >= 0)  # That cone bounds |x|^p.
    return cp.reshape(bound, atom.shape, order="C"), constraints


# CVXPY's own compiler and ours both look a reformulation up here.
CANON_METHODS[ExactPower] = _as_power_cones
