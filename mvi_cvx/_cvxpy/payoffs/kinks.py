"""Expressions made smooth, by replacing each kinked atom with its tangent (`atoms.tangents`)."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression

from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.atoms.tangents import Tangent
from mvi_cvx._cvxpy.payoffs.fixing import written_out
from mvi_cvx._cvxpy.payoffs.terms import Splitter, is_kink
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import walk
from mvi_cvx._errors import ModelError

__all__ = ["Smoother", "Tangent"]


class Smoother:
    """Replaces kinks by tangents. `on_kink` hears of each new one, and of its atom's curvature."""

    def __init__(self, splitter: Splitter, on_kink: Callable[[Tangent, int], None]) -> None:
        self._splitter, self._on_kink = splitter, on_kink
        self._smoothed: dict[int, cp.Expression] = {}
        #: By the id of each tangent: 1 if it stays below its atom, -1 if above.
        self._curvatures: dict[int, int] = {}

    def __call__(self, expression: cp.Expression) -> cp.Expression:
        def below(atom: Any) -> Sequence[cp.Expression]:
            return atom.args if self._splitter.is_nonsmooth(atom) else ()

        for atom in walk([expression], self._smoothed, below):
            self._smoothed[id(atom)] = self._smooth(atom) if below(atom) else atom
        return self._smoothed[id(expression)]

    def stays_below(
        self, sign: int, smoothed: cp.Expression, moving: int, sign_of: Callable[[Any], int]
    ) -> bool:
        """Whether `sign * smoothed`, at fixed weights, never exceeds what it replaces.

        Only kinks that move with the inputs `moving` count. `sign_of` a factor is 0 if unknown.
        """
        holds_kink: dict[int, bool] = {}
        parts = walk([smoothed], below=lambda atom: atom.args * self._moves(atom, moving))
        for atom in parts:
            inside = id(atom) in self._curvatures or any(holds_kink.get(id(a)) for a in atom.args)
            holds_kink[id(atom)] = inside and self._moves(atom, moving)
        slopes = {id(smoothed): sign}
        for atom in filter(lambda atom: holds_kink[id(atom)], reversed(parts)):
            slope = slopes[id(atom)]
            if slope != self._curvatures.get(id(atom), slope):
                return False
            places = [place for place, arg in enumerate(atom.args) if holds_kink[id(arg)]]
            for place in places:
                passed = slope * _monotonicity(atom, place, len(places), sign_of)
                if not passed or slopes.setdefault(id(atom.args[place]), passed) != passed:
                    return False
        return True

    def _moves(self, atom: cp.Expression, moving: int) -> bool:
        return bool(self._splitter.inputs(atom) & moving)

    def _smooth(self, atom: Any) -> cp.Expression:
        if type(atom) is cp.perspective:
            return self(written_out(atom))
        args = [self._smoothed[id(arg)] for arg in atom.args]
        if not is_kink(atom):
            return atom.copy(args)
        if (rule := rules_of(atom).tangent) is None:
            raise ModelError(
                f"{describe(atom)} is nonsmooth in a way that is not supported here. These are: "
                "abs, pos, maximum, minimum, max, min, norms, sum_largest, cvar, dotsort and "
                "extreme eigenvalues."
            )
        tangent = rule(atom, *args)
        # A part of its own, which no sum around it absorbs.
        value = cp.reshape(tangent.value, atom.shape, order="C")
        self._curvatures[id(value)] = curvature = 1 if atom.is_atom_convex() else -1
        self._on_kink(tangent, curvature)
        return value


def _monotonicity(atom: Any, place: int, kinked_args: int, sign_of: Callable[[Any], int]) -> int:
    """1 or -1 if the atom is linear in that argument and rises or falls with it; otherwise 0."""
    if type(atom) in (cp.multiply, MulExpression) or (type(atom) is DivExpression and not place):
        return sign_of(atom.args[1 - place]) if kinked_args == 1 else 0
    if type(atom) is DivExpression or not atom.is_atom_affine():
        return 0
    return 1 if atom.is_incr(place) else -1 if atom.is_decr(place) else 0
