"""Kinks made smooth by new unknowns.

Each kinked atom is the largest of some linear functions of its argument a: the greatest w·a for w
in a convex set, such as [-1, 1] for abs and the simplex for max. With w as a further unknown that
maximises w·a, the atom can be replaced by w·a, which is smooth, and w is its subgradient.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.payoffs.fixing import written_out
from mvi_cvx._cvxpy.payoffs.terms import Splitter, is_kink, kind
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import walk
from mvi_cvx._errors import ModelError

_CONCAVE = ("minimum", "min")


class Tangent(NamedTuple):
    """An atom's w·a, with the weights w and the set that they range over."""

    value: cp.Expression
    weights: Sequence[cp.Variable]
    constraints: Sequence[cp.Constraint] = ()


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
        if kind(atom) == "perspective":
            return self(written_out(atom))
        args = [self._smoothed[id(arg)] for arg in atom.args]
        if not is_kink(atom):
            return atom.copy(args)
        if kind(atom) not in _TANGENTS:
            raise ModelError(
                f"{describe(atom)} is nonsmooth in a way that is not supported here. These are: "
                "abs, pos, maximum, minimum, max, min, norms, sum_largest, cvar, dotsort and "
                "extreme eigenvalues."
            )
        tangent = _TANGENTS[kind(atom)](atom, *args)
        # A part of its own, which no sum around it absorbs.
        value = cp.reshape(tangent.value, atom.shape, order="C")
        self._curvatures[id(value)] = curvature = -1 if kind(atom) in _CONCAVE else 1
        self._on_kink(tangent, curvature)
        return value


def _monotonicity(atom: Any, place: int, kinked_args: int, sign_of: Callable[[Any], int]) -> int:
    """1 or -1 if the atom is linear in that argument and rises or falls with it; otherwise 0."""
    if kind(atom) in ("multiply", "MulExpression") or (kind(atom) == "DivExpression" and not place):
        return sign_of(atom.args[1 - place]) if kinked_args == 1 else 0
    if kind(atom) == "DivExpression" or not atom.is_atom_affine():
        return 0
    return 1 if atom.is_incr(place) else -1 if atom.is_decr(place) else 0


def _weights(atom: Any, shape: tuple[int, ...], **attributes: Any) -> cp.Variable:
    return cp.Variable(shape, name=f"subgradient of {kind(atom)}", **attributes)


def _reduced(atom: Any, entries: cp.Expression) -> cp.Expression:
    return cp.sum(entries, axis=getattr(atom, "axis", None))


def _abs(atom: Any, a: cp.Expression) -> Tangent:
    w = _weights(atom, a.shape, bounds=[-1, 1])
    return Tangent(cp.multiply(w, a), [w])


def _norm1(atom: Any, a: cp.Expression) -> Tangent:
    entries = _abs(atom, a)
    return entries._replace(value=_reduced(atom, entries.value))


def _entrywise_extreme(atom: Any, *args: cp.Expression) -> Tangent:
    if len(args) == 2:
        w = _weights(atom, atom.shape, bounds=[0, 1])
        return Tangent(cp.multiply(w, args[0]) + cp.multiply(1 - w, args[1]), [w])
    ws = [_weights(atom, atom.shape, nonneg=True) for _ in args]
    return Tangent(sum(map(cp.multiply, ws, args)), ws, [sum(ws) == 1])


def _extreme(atom: Any, a: cp.Expression) -> Tangent:
    w = _weights(atom, a.shape, nonneg=True)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, w) == 1])


def _norm_inf(atom: Any, a: cp.Expression) -> Tangent:
    up, down = (_weights(atom, a.shape, nonneg=True) for _ in range(2))
    value = _reduced(atom, cp.multiply(up - down, a))
    return Tangent(value, [up, down], [_reduced(atom, up + down) == 1])


def _sum_largest(atom: Any, a: cp.Expression) -> Tangent:
    w, count = _weights(atom, a.shape, bounds=[0, 1]), min(atom.k, a.size // atom.size)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, w) == count])


def _pnorm(atom: Any, a: cp.Expression) -> Tangent:
    p = float(atom.original_p)
    if p == 1:
        return _norm1(atom, a)
    w = _weights(atom, a.shape)
    powers = cp.square(w) if p == 2 else cp.power(cp.abs(w), p / (p - 1), approx=False)
    return Tangent(_reduced(atom, cp.multiply(w, a)), [w], [_reduced(atom, powers) <= 1])


def _dotsort(atom: Any, a: cp.Expression, given: cp.Expression) -> Tangent:
    w = _weights(atom, (a.size, given.size), nonneg=True)
    value = cp.vec(a, order="C") @ (w @ cp.vec(given, order="C"))
    return Tangent(value, [w], [cp.sum(w, axis=0) == 1, cp.sum(w, axis=1) <= 1])


def _eigenvalues(atom: Any, a: cp.Expression) -> Tangent:
    w, count = _weights(atom, a.shape, PSD=True), getattr(atom, "k", 1)
    capped = [np.eye(a.shape[0]) >> w] if count > 1 else []
    return Tangent(cp.sum(cp.multiply(w, a)), [w], [cp.trace(w) == count, *capped])


def _singular_values(atom: Any, a: cp.Expression) -> Tangent:
    w, dual_norm = (
        _weights(atom, a.shape),
        cp.normNuc if kind(atom) == "sigma_max" else cp.sigma_max,
    )
    return Tangent(cp.sum(cp.multiply(w, a)), [w], [dual_norm(w) <= 1])


_TANGENTS: dict[str, Callable[..., Tangent]] = {
    "abs": _abs,
    "norm1": _norm1,
    "maximum": _entrywise_extreme,
    "minimum": _entrywise_extreme,
    "max": _extreme,
    "min": _extreme,
    "norm_inf": _norm_inf,
    "sum_largest": _sum_largest,
    "Pnorm": _pnorm,
    "dotsort": _dotsort,
    "lambda_max": _eigenvalues,
    "lambda_sum_largest": _eigenvalues,
    "sigma_max": _singular_values,
    "normNuc": _singular_values,
}
