"""The record of what is known about one class of atom."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from mvi_cvx._cvxpy.atoms.domains import Limit
from mvi_cvx._cvxpy.atoms.tangents import Tangent
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._prox.closed_form.pieces import Piece
from mvi_cvx._types import Array, Matrix

#: Takes an atom and a `Lowering`, which gives the node of any expression that it is called on.
Rule: TypeAlias = Callable[[Any, Any], Node]
#: Where an atom is not differentiable. A power above 1 smooths a kink where the atom is zero.
Kink: TypeAlias = Literal["nowhere", "at zero", "elsewhere"]


@dataclass(frozen=True)
class AtomRules:
    """Only `formula` is needed for an atom to stand in T or in a payoff."""

    #: Its entries as a graph, from which its derivatives follow.
    formula: Rule | None = None
    #: Whether it is linear in each argument, so that its formula serves g and the constraints too.
    is_linear: bool = False
    #: Its epigraph, or its hypograph if it is concave. None takes CVXPY's own reformulation.
    cones: Rule | None = None
    #: As a term of g, squares that stay in the objective. It may decline, by returning None.
    squares: Callable[[Any, Any], Node | None] | None = None
    #: Takes a `Reader`, the atom and the weights of its entries in g. Gives their prox's pieces.
    closed_form: Callable[[Any, Any, Array], Iterator[Piece]] | None = None
    #: The kind of set that a bound on it gives, where the projection has a closed form.
    sublevel_set: Literal["l1", "l2", "max", "box", "nuclear", "spectral"] | None = None

    #: The limits on its arguments.
    domain: Callable[[Any], Sequence[Limit]] = lambda atom: ()
    kink: Kink | Callable[[Any], Kink] = "nowhere"
    #: Takes the atom and its arguments. Gives a smooth stand-in with a subgradient as its unknown.
    tangent: Callable[..., Tangent] | None = None
    #: Whether it grows as its first argument moves away from zero, as a norm does.
    is_even: bool = False
    #: The places of the arguments on whose eigenvalues it depends.
    spectral: tuple[int, ...] = ()

    #: Takes the atom and its arguments' values, where `numeric` is inexact or fills a large array.
    value: Callable[..., Matrix] | None = None
    #: Takes the atom and an argument. Gives its variant whose exponents CVXPY does not round.
    unrounded: Callable[[Any, Any], Any] | None = None
    #: Whether its value follows from its arguments' values, with no problem to solve.
    has_value: bool = True
    #: Whether its value may be computed from sparse matrices as they are.
    takes_sparse: bool = False
    #: Whether many scalar uses of it may be joined into one use on a vector.
    vectorises: bool = False
    #: All the expressions and constraints that it holds, where those are not just its `args`.
    parts: Callable[[Any], Sequence[Any]] | None = None
    #: Takes the atom and a `Lowering`. Gives what `formula` will lower, if not just its `args`.
    operands: Callable[[Any, Any], Sequence[Any]] | None = None

    def kink_of(self, atom: Any) -> Kink:
        return self.kink(atom) if callable(self.kink) else self.kink
