"""The terms of a CVXPY sum: what they depend on, which have kinks, and which are convex."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.transforms.partial_optimize import PartialProblem

from mvi_cvx._cvxpy.atom_data import POWERS, fixed_exponent
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.curvature import prepare_walked
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.walk import Part, children, leaves, walk

_STACKS = Hstack, Vstack, Concatenate
_PRODUCTS = cp.multiply, MulExpression, DivExpression

_ENTROPIES = cp.entr, cp.rel_entr, cp.kl_div

# What a part may hold, as bits.
_PARAMETER = 1
_KINK = 2
_NONSMOOTH = 4  # A kink that no power smooths out, as the square does in pos(x)**2.
_DOMAIN = 8  # A logarithm, a root or the like.
_ENTROPY = 16
_ODD_POWER = 32  # Of an expression in the variables that may be negative.
_SIGNED_POWER = 64  # Of data that may be negative. CVXPY takes every power to be nonnegative.


class _Facts(NamedTuple):
    #: Kept alive, so that no other part can take its id.
    part: Part
    #: The bits of the input nodes of its variables.
    inputs: int
    holds: int


class Splitter:
    """Takes sums apart. It reads each subexpression once, however many payoffs repeat it.

    `inputs` has the node of each variable by id. Any other variable raises a KeyError.
    """

    def __init__(self, inputs: Mapping[int, Node]) -> None:
        self._inputs, self.entropy_in_g = inputs, True
        self._facts: dict[int, _Facts] = {}

    def inputs(self, part: Part) -> int:
        return self._of(part).inputs

    def has_parameter(self, part: Part) -> bool:
        return bool(self._of(part).holds & _PARAMETER)

    def has_kink(self, part: Part) -> bool:
        """Whether a nonsmooth atom acts on a variable."""
        return bool(self._of(part).holds & _KINK)

    def has_domain(self, part: Part) -> bool:
        """Whether it holds an atom that has no value for some arguments."""
        return bool(self._of(part).holds & _DOMAIN)

    def has_signed_power(self, part: Part) -> bool:
        """Whether it holds a power of data whose sign CVXPY may have wrong, as it has for p**3."""
        return bool(self._of(part).holds & _SIGNED_POWER)

    def suits_a_prox(self, part: Part) -> bool:
        """Whether it has a kink or an entropy.

        An entropy's gradient log(x) + 1 is infinite at 0, and solutions such as x = exp(-500) are
        common. Its conic form needs no accuracy in so small an entry.
        """
        return bool(self._of(part).holds & (_KINK | _ENTROPY * self.entropy_in_g))

    def is_nonsmooth(self, part: Part) -> bool:
        """Like `has_kink`, but overlooks a kink at zero under a power above one."""
        return bool(self._of(part).holds & _NONSMOOTH)

    def is_convex(self, sign: int, term: cp.Expression) -> bool:
        """Whether CVXPY's rules prove `sign * term` convex wherever we evaluate it.

        They take x**3 to be convex because they confine it to x >= 0, which we do not, and
        they take p**3 to be nonnegative.
        """
        if self._of(term).holds & (_ODD_POWER | _SIGNED_POWER):
            return bool(term.is_affine())
        return bool(term.is_convex() if sign > 0 else term.is_concave())

    def sign(self, part: cp.Expression) -> int:
        """1 or -1 if CVXPY's rules prove that sign wherever we evaluate it; otherwise 0."""
        if self._of(part).holds & (_ODD_POWER | _SIGNED_POWER):
            return 0
        return 1 if part.is_nonneg() else -1 if part.is_nonpos() else 0

    def multiplies_variables(self, term: cp.Expression) -> bool:
        """Whether it has a product or quotient on which CVXPY's rules are silent."""
        return any(
            self.inputs(atom.args[1]) and (type(atom) is DivExpression or self.inputs(atom.args[0]))
            for atom in walk([term])
            if type(atom) in _PRODUCTS
        )

    def is_product_in(self, term: cp.Expression, inputs: int) -> bool:
        """Whether it is a product of two factors that both move with `inputs`."""
        return type(term) in (cp.multiply, MulExpression) and all(
            self.inputs(factor) & inputs for factor in term.args
        )

    def nonnegative_arguments(self, terms: Sequence[Part], inputs: int) -> list[cp.Expression]:
        """What moves with `inputs`, and must not be negative if the terms are to have a value."""

        def relevant(parts: Sequence[Any]) -> list[Any]:
            return [each for each in parts if self.has_domain(each) and self.inputs(each) & inputs]

        atoms = walk(relevant(terms), below=lambda atom: relevant(atom.args))
        return [arg for atom in atoms for arg in _nonnegative_arguments(atom) if self.inputs(arg)]

    def terms(
        self, expression: cp.Expression, sign: int = 1, finest: bool = False
    ) -> Iterator[tuple[int, cp.Expression]]:
        """Signs and terms that add up to `expression`, with no other part inside one for a prox.

        `finest` also multiplies out the linear maps of smooth sums.
        """
        pending = [(sign, expression)]
        while pending:
            sign, term = pending.pop()
            if type(term) is AddExpression:
                pending += [(sign, arg) for arg in reversed(term.args)]
            elif type(term) is NegExpression:
                pending.append((-sign, term.args[0]))
            elif finest or self.suits_a_prox(term):
                yield from ((sign, part) for part in self._distributed(term, finest))
            else:
                yield sign, term

    def _distributed(self, term: cp.Expression, finest: bool) -> list[cp.Expression]:
        def linear_in(atom: Any) -> Sequence[int]:
            if not atom.args or not (finest or self.suits_a_prox(atom)):
                return ()
            if type(atom) is AddExpression or type(atom) in _STACKS:
                return range(len(atom.args))
            places = [place for place, arg in enumerate(atom.args) if self.inputs(arg)]
            linear = len(places) == 1 and rules_of(atom).is_linear and atom.is_atom_affine()
            return places if linear else ()

        parts: dict[int, list[cp.Expression]] = {}
        for atom in walk([term], below=lambda atom: [atom.args[at] for at in linear_in(atom)]):
            pieces = [(at, part) for at in linear_in(atom) for part in parts[id(atom.args[at])]]
            if len(pieces) <= 1:
                parts[id(atom)] = [atom]
            elif type(atom) is AddExpression:
                parts[id(atom)] = [_broadcast(part, atom.shape) for _, part in pieces]
            else:
                rest = atom.args
                if type(atom) in _STACKS:
                    rest = [cp.Constant(np.zeros(arg.shape)) for arg in atom.args]
                parts[id(atom)] = [atom.copy([*rest[:at], p, *rest[at + 1 :]]) for at, p in pieces]
        return parts[id(term)]

    def _of(self, root: Part) -> _Facts:
        if id(root) not in self._facts:
            parts = walk([root], self._facts, _made_of)
            prepare_walked(parts)
            for part in parts:
                self._facts[id(part)] = self._read(part)
        return self._facts[id(root)]

    def _read(self, part: Any) -> _Facts:
        if not part.args:
            if isinstance(part, cp.Variable):
                return _Facts(part, self._inputs[part.id].inputs, 0)
            return _Facts(part, 0, _PARAMETER * (type(part) is not cp.Constant))
        inputs = holds = 0
        for each in _made_of(part):
            facts = self._facts[id(each)]
            inputs |= facts.inputs
            holds |= facts.holds
        power = fixed_exponent(part)
        if not inputs:
            if type(part) in POWERS and power % 2 != 0 and not part.args[0].is_nonneg():
                holds |= _SIGNED_POWER
            return _Facts(part, inputs, holds)
        if type(part) in _ENTROPIES:
            holds |= _ENTROPY
        if is_kink(part):
            holds |= _KINK | _NONSMOOTH
        elif holds & _NONSMOOTH and (type(part) is cp.quad_over_lin or power > 1):
            inner = [*_inside_kink_at_zero(part.args[0]), *part.args[1:]]
            if not any(map(self.is_nonsmooth, inner)):
                holds &= ~_NONSMOOTH
        if _nonnegative_arguments(part):
            holds |= _DOMAIN
        elif power > 2 and not np.log2(power).is_integer() and not part.args[0].is_nonneg():
            holds |= _ODD_POWER
        return _Facts(part, inputs, holds)


def _made_of(part: Any) -> Sequence[Any]:
    """The variables that a `partial_optimize` minimises out are nobody's."""
    if type(part) is PartialProblem:
        return [*part.variables(), *part.parameters()]
    return children(part)


def _broadcast(part: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return part if part.shape == shape else cp.broadcast_to(part, shape)


def is_kink(atom: Any) -> bool:
    """Whether the atom itself is nonsmooth. One without a formula counts as such."""
    return rules_of(atom).kink_of(atom) != "nowhere"


def _inside_kink_at_zero(atom: Any) -> list[cp.Expression]:
    """The arguments of an atom whose only kink is where it is zero; any other atom itself."""
    while type(atom) is NegExpression:
        atom = atom.args[0]
    return list(atom.args) if rules_of(atom).kink_of(atom) == "at zero" else [atom]


def sign_hint(term: cp.Expression) -> str:
    """Advice for a term that may fail CVXPY's rules only for want of a parameter's sign."""
    parameters = leaves([term]).parameters
    unsigned = [p.name() for p in parameters if not (p.is_nonneg() or p.is_nonpos())]
    return f" Try declaring {', '.join(unsigned)} with nonneg=True." if unsigned else ""


def _nonnegative_arguments(atom: Any) -> Sequence[cp.Expression]:
    """Expressions that must not be negative if the atom is to have a value."""
    found = []
    for limit in rules_of(atom).domain(atom):
        if not (limit.spectral or limit.is_convention):
            argument, limited = atom.args[limit.place], np.isfinite(limit.edge)
            edge = np.max(limit.edge)
            argument = argument if limited.all() else argument[limited]
            found.append(argument - edge if edge else argument)
    return found


def summed(terms: Sequence[cp.Expression]) -> cp.Expression:
    """Like `sum`, in time linear in the number of terms."""
    if len(terms) > 1:
        return AddExpression(terms)
    return terms[0] if terms else cp.Constant(0.0)
