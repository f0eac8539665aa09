"""The terms of a CVXPY sum, and which of them have kinks."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression.lowering import Lowering, rule_for

_NORMS = {"Pnorm", "PnormApprox"}
_POWERS = {"Power", "PowerApprox"}
_KINKED = {
    *("abs", "maximum", "minimum", "max", "min", "cummax", "norm1", "norm_inf", "sum_largest"),
    *("dotsort", "lambda_max", "lambda_sum_largest", "gen_lambda_max", "condition_number"),
    *("sigma_max", "normNuc", "sign", "ceil", "floor", "length", "dist_ratio"),
}
_STACKS = {"Hstack", "Vstack", "Concatenate"}


def kind(expression: Any) -> str:
    return type(expression).__name__


class Splitter:
    """Takes sums apart. It remembers the subexpressions that it has seen."""

    def __init__(self, lower: Lowering) -> None:
        self._varies = lower.varies
        self._kinked: dict[tuple[int, bool], tuple[cp.Expression, bool]] = {}

    def terms(self, expression: cp.Expression, sign: int = 1) -> Iterator[tuple[int, Any]]:
        """Signs and terms that add up to `expression`, with no smooth part inside a kinked one."""
        if kind(expression) == "AddExpression":
            for arg in expression.args:
                yield from self.terms(arg, sign)
        elif kind(expression) == "NegExpression":
            yield from self.terms(expression.args[0], -sign)
        else:
            yield from ((sign, part) for part in self._distributed(expression))

    def _distributed(self, atom: Any) -> list[cp.Expression]:
        if not self.has_kink(atom):
            return [atom]
        if kind(atom) == "AddExpression":
            return [part for arg in atom.args for part in self._distributed(arg)]
        if kind(atom) in _STACKS:
            others = [cp.Constant(np.zeros(arg.shape)) for arg in atom.args]
            places = list(range(len(atom.args)))
        else:
            others = atom.args
            places = [place for place, arg in enumerate(others) if self._varies(arg)]
            if len(places) != 1 or not rule_for(type(atom)) or not atom.is_atom_affine():
                return [atom]
        pieces = [(place, part) for place in places for part in self._distributed(atom.args[place])]
        if len(pieces) == 1:
            return [atom]
        return [atom.copy([*others[:place], part, *others[place + 1 :]]) for place, part in pieces]

    def has_kink(self, atom: Any, forgive_powers: bool = False) -> bool:
        """Whether a nonsmooth atom acts on a variable.

        `forgive_powers` overlooks a kink at zero under a power above one, as in pos(x)**2.
        """
        key = id(atom), forgive_powers
        if key not in self._kinked:
            self._kinked[key] = atom, self._find_kink(atom, forgive_powers)
        return self._kinked[key][1]

    def _find_kink(self, atom: Any, forgive_powers: bool) -> bool:
        if isinstance(atom, cp.Variable) or not self._varies(atom):
            return False
        if kind(atom) in _KINKED or rule_for(type(atom)) is None:
            return True
        if kind(atom) in _NORMS and atom.original_p >= 1:
            return True
        args = [atom.f] if kind(atom) == "perspective" else atom.args
        if forgive_powers and (kind(atom) == "quad_over_lin" or _exponent(atom) > 1):
            args = [*_inside_kink_at_zero(args[0]), *args[1:]]
        return any(self.has_kink(arg, forgive_powers) for arg in args)


def _exponent(atom: Any) -> float:
    """The exponent of a power, if it is a constant; otherwise NaN."""
    is_fixed_power = kind(atom) in _POWERS and isinstance(atom.p, cp.Constant)
    return float(atom.p.value) if is_fixed_power else np.nan


def _inside_kink_at_zero(atom: Any) -> list[cp.Expression]:
    """The arguments of an atom whose only kink is where it is zero; any other atom itself."""
    if kind(atom) == "NegExpression":
        return _inside_kink_at_zero(atom.args[0])
    if kind(atom) == "abs" or (kind(atom) in _NORMS and atom.original_p > 1):
        return list(atom.args)
    if kind(atom) in ("maximum", "minimum") and len(atom.args) == 2:
        zeros = [arg.is_zero() for arg in atom.args]
        return list(atom.args) if any(zeros) else [atom]
    return [atom]


def subexpressions(expression: cp.Expression) -> list[Any]:
    found, seen = [expression], {id(expression)}
    for atom in found:
        for arg in atom.args:
            if id(arg) not in seen:
                seen.add(id(arg))
                found.append(arg)
    return found


def is_convex(sign: int, term: cp.Expression) -> bool:
    """Whether CVXPY's rules prove `sign * term` convex wherever we evaluate it.

    They take x**3 to be convex because they confine it to x >= 0, which we do not.
    """
    if not (term.is_convex() if sign > 0 else term.is_concave()):
        return False
    return all(
        atom.args[0].is_nonneg() or (p.is_integer() and np.log2(p).is_integer())
        for atom in subexpressions(term)
        if (p := _exponent(atom)) > 2 and p.is_integer()
    )


def sign_hint(term: cp.Expression) -> str:
    """Advice for a term that may fail CVXPY's rules only for want of a parameter's sign."""
    unsigned = [p.name() for p in term.parameters() if not (p.is_nonneg() or p.is_nonpos())]
    return f" Try declaring {', '.join(unsigned)} with nonneg=True." if unsigned else ""


def nonnegative_arguments(term: cp.Expression) -> Iterator[cp.Expression]:
    """Expressions that must not be negative if `term` is to have a value."""
    for atom in subexpressions(term):
        p = _exponent(atom)
        if kind(atom) in ("log", "entr", "rel_entr", "kl_div") or p < 0 or p % 1 > 0:
            yield from atom.args
        elif kind(atom) == "log1p":
            yield atom.args[0] + 1


def replaced(part: Any, replacements: dict[int, cp.Expression]) -> Any:
    """An expression or a constraint with other things for the variables of the given ids."""
    if isinstance(part, cp.Variable):
        return replacements.get(part.id, part)
    if not any(variable.id in replacements for variable in part.variables()):
        return part
    return part.copy([replaced(arg, replacements) for arg in part.args])
