"""The concatenated KKT system of a generalised Nash equilibrium problem, as one MVI.

A shared constraint has one multiplier for all, which gives the variational (Rosen's normalised)
equilibrium. A constraint is h <= 0 or h = 0, and h is called its excess. A costate is the adjoint
variable of the state equations. Sets of variables, such as `choices`, `states`, `prices`, and a
loss's `own` and `moving`, are bit masks with a bit for each variable.

Convex constraints on the choices alone make up C, and a player's own convex kinks make up g. Any
other constraint gets a multiplier among the unknowns, and any other kink a subgradient. With L the
Lagrangian of a player, the rows of T are:

    unknown                    row
    a player's choice          the gradient of L in it
    a multiplier or a price    minus its constraint's excess
    the states                 their equations
    a player's costate         the gradient of L in the states
    a subgradient              minus the argument of its kink
"""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows, bounds_of, rows_of
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._games.declaration import GameDeclaration
from mvi_cvx._games.limits import Limits
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.player import label
from mvi_cvx._games.states import States
from mvi_cvx._games.unknowns import Unknowns, total
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Mask, Matrix


class Listed(NamedTuple):
    """A constraint of one player or, with `holder` None, of the game."""

    constraint: cp.Constraint
    holder: int | None
    position: int
    #: None for a constraint in C.
    multiplier: cp.Variable | None


class DualisedConstraint(NamedTuple):
    """A constraint, or a state's bound, whose multiplier is among the unknowns."""

    constraint: cp.Constraint
    rows: ConstraintRows
    multiplier: cp.Variable


class Conditions:
    def __init__(self, declared: GameDeclaration, *, entropy_in_g: bool = True) -> None:
        """Without `entropy_in_g`, an entropy in a payoff is differentiated like any smooth term."""
        self.declared, self.unknowns = declared, Unknowns()
        self.unknowns.splitter.entropy_in_g = entropy_in_g
        unknowns = self.unknowns
        self.choices = graph.mask([unknowns.add(each) for each in declared.choices])
        start = unknowns.width
        # A state's bounds get multipliers. As bounds they would make its equation a
        # complementarity condition.
        self._state_nodes = [
            unknowns.add(cp.Variable(each.shape, name=each.name()), each)
            for each in declared.states
        ]
        self.state_entries = slice(start, unknowns.width)
        self.states = graph.mask(self._state_nodes)
        self.prices = graph.mask([unknowns.add(each) for each in declared.prices])
        #: The choices, states and prices come first, and end here.
        self.declared_width = unknowns.width
        self.listed: list[Listed] = []
        self.couplings: list[DualisedConstraint] = []
        #: The constraints of C, by id.
        self._kept: dict[int, cp.Constraint] = {}
        self.equations = self._stacked(declared.equations, "The state equation")
        moved_by = 0 if self.equations is None else unknowns.splitter.inputs(self.equations)
        self.losses = []
        for index, player in enumerate(declared.players):
            moves_states = moved_by & graph.mask(map(unknowns.node_of, player.variables))
            self.losses.append(Loss(player, index, unknowns, self.states if moves_states else 0))
            for position, constraint in enumerate(player.constraints):
                self._add_own(self.losses[-1], constraint, position)
        self._add_shared()
        self._add_prices()
        for loss in self.losses:
            self._add_stationarity(loss)
        if self.equations is not None:
            self._assign_rows(unknowns.term(1, self.equations).node, self._state_nodes)
        self.layout = VariableLayout(unknowns.variables)
        self.width = unknowns.width
        self.kinked_terms = [term for loss in self.losses for term in loss.kinked_terms]

    @property
    def is_generalised(self) -> bool:
        """Whether there are unknowns besides the players' choices."""
        return self.width > self.state_entries.start

    @property
    def is_linearly_coupled(self) -> bool:
        """Whether the rows of all unknowns but the choices and the prices are affine."""
        pairs = zip(self.unknowns.nodes, self.rows, strict=True)
        others = (row for node, row in pairs if not node.inputs & (self.choices | self.prices))
        return all(graph.degree(row, -1) <= 1 for row in others)

    def with_states(self, z: Array) -> Array:
        """z with the states that follow from its choices and prices, or with NaN for them."""
        point, states = z.copy(), self.state_map
        if states is not None:
            point[: states.width] = states.at(point[: states.width])
        return point

    def name_of(self, holder: int | None, constraint: cp.Constraint) -> str:
        if holder is None:
            return f"shared constraint {describe(constraint)}"
        return (
            f"constraint {describe(constraint)} of {label(self.declared.players[holder], holder)}"
        )

    def kept_for(self, loss: Loss) -> list[cp.Constraint]:
        """The constraints in C that bind a player."""
        listed = {each.id: each for each in [*loss.player.constraints, *self.declared.shared]}
        inputs = self.unknowns.splitter.inputs
        return [
            each for key, each in listed.items() if key in self._kept and inputs(each) & loss.own
        ]

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.unknowns, [*self._kept.values(), *self.unknowns.constraints])

    @cached_property
    def constraints(self) -> list[cp.Constraint]:
        """All of C. The parameters must have values."""
        return [*self._kept.values(), *self.unknowns.constraints, *self._domains()]

    @cached_property
    def rows(self) -> list[Node]:
        """T, a node for each unknown. The parameters must have values."""
        rows = self.unknowns.rows()
        if self.equation_prices.any():
            signs = self._price_signs(CompiledGraph(rows, self.width))
            for index, node in enumerate(self.unknowns.nodes):
                if node.inputs & self.prices:
                    rows[index] *= graph.constant(signs[node.data : node.data + node.size])
        return rows

    @cached_property
    def operator(self) -> CompiledGraph:
        return CompiledGraph(self.rows, self.width)

    @cached_property
    def payoffs(self) -> CompiledGraph:
        return CompiledGraph([loss.payoff for loss in self.losses], self.width)

    @cached_property
    def state_map(self) -> States | None:
        if self.equations is None:
            return None
        return States(self.unknowns.lower(self.equations), self.state_entries, self.declared_width)

    @cached_property
    def state_rows(self) -> Mask:
        """The equations of the states and costates, which are not paired with one unknown each."""
        found = np.zeros(self.width, dtype=bool)
        found[self.state_entries] = True
        for loss in self.losses:
            if loss.costate is not None:
                found[self.unknowns.slice_of(loss.costate)] = True
        return found

    @cached_property
    def multipliers(self) -> Mask:
        """The entries of the multipliers and costates."""
        found = np.arange(self.width) >= self.declared_width
        for subgradient in self.unknowns.subgradients:
            found[self.unknowns.slice_of(subgradient)] = False
        return found

    def _stacked(self, constraints: list[cp.Constraint], what: str) -> cp.Expression | None:
        """The constraints' excesses as one vector. `what` names them in an error."""
        parts = []
        for constraint in constraints:
            self.unknowns.inputs(constraint, lambda each=constraint: f"{what} {describe(each)}")  # type: ignore[misc]
            parts.append(cp.vec(self._rows_of(constraint).excess, order="C"))
        return (cp.hstack(parts) if len(parts) > 1 else parts[0]) if parts else None

    def _rows_of(self, constraint: cp.Constraint) -> ConstraintRows:
        rows = rows_of(constraint)
        if rows is None:
            raise ModelError(
                f"The cone {describe(constraint)} cannot couple players. Write the same set as an "
                "inequality, with cp.exp, cp.rel_entr or cp.geo_mean."
            )
        return rows

    def _assign_rows(self, rows: Node, unknowns: list[Node]) -> None:
        """Makes consecutive parts of `rows` the rows of T for those unknowns."""
        start = 0
        for node in unknowns:
            self.unknowns.add_to_row(node, rows[np.arange(start, start := start + node.size)])

    def _keep(self, constraint: cp.Constraint, holder: int | None, position: int) -> None:
        if constraint.id not in self._kept:
            self._kept[constraint.id] = constraint
            self.listed.append(Listed(constraint, holder, position, None))

    def _add_own(self, loss: Loss, constraint: cp.Constraint, position: int) -> None:
        def name() -> str:
            return f"The {self.name_of(loss.index, constraint)}"

        is_own = not self.unknowns.inputs(constraint, name) & ~loss.own
        # CVXPY may have the sign of p**3 wrong, and with it the convexity of what it multiplies.
        is_doubtful = self.unknowns.splitter.has_signed_power(constraint)
        is_linear = is_doubtful and all(side.is_affine() for side in constraint.args)
        if is_own and constraint.is_dcp() and (is_linear or not is_doubtful):
            self._keep(constraint, loss.index, position)
        elif not any(each is constraint for each in loss.player.constraints[:position]):
            multiplier = self._dualise(constraint, loss, [loss])
            self.listed.append(Listed(constraint, loss.index, position, multiplier))

    def _add_shared(self) -> None:
        for position, constraint in enumerate(shared := self.declared.shared):
            inputs = self.unknowns.inputs(
                constraint,
                lambda each=constraint: f"The {self.name_of(None, each)}",  # type: ignore[misc]
            )
            # One in the choices alone, or in the prices alone, goes into C.
            if not inputs & ~self.choices or not inputs & ~self.prices:
                self._keep(constraint, None, position)
            elif not any(each is constraint for each in shared[:position]):
                bound = [loss for loss in self.losses if inputs & loss.moving]
                multiplier = self._dualise(constraint, None, bound)
                self.listed.append(Listed(constraint, None, position, multiplier))
        for state in self.declared.states:
            movers = [loss for loss in self.losses if loss.moving & self.states]
            for side, bound in bounds_of(state):
                self._dualise(state <= bound if side > 0 else state >= bound, None, movers)

    def _dualise(
        self,
        constraint: cp.Constraint,
        holder: Loss | None,
        bound: list[Loss],
    ) -> cp.Variable:
        """A multiplier that the `bound` players all face."""
        rows = self._rows_of(constraint)
        try:
            multiplier, term = self.unknowns.dualise(rows, "multiplier")
        except ModelError as error:
            name = self.name_of(holder.index if holder else None, constraint)
            raise ModelError(f"The {name}: {error}") from None
        self.couplings.append(DualisedConstraint(constraint, rows, multiplier))
        for loss in bound:
            loss.rows.append(rows)
            loss.multiplier_terms.append(term)
        return multiplier

    def _add_prices(self) -> None:
        self.equation_prices = np.zeros(self.declared_width, dtype=bool)
        for price, listed in self.declared.prices.items():
            excess = self._stacked(list(listed), "The price's constraint")
            self.unknowns.add_to_row(
                self.unknowns.node_of(price), self.unknowns.term(-1, excess).node
            )
            free = np.repeat(
                [self._rows_of(c).is_equation for c in listed], [c.size for c in listed]
            )
            self.equation_prices[self.unknowns.slice_of(price)] = free
            if not free.all() and not price.is_nonneg():
                signed = price if not free.any() else cp.vec(price, order="C")[~free]
                self.unknowns.constraints.append(signed >= 0)

    def _add_stationarity(self, loss: Loss) -> None:
        """The gradients of a player's Lagrangian, with a costate if that depends on the states."""
        unknowns = self.unknowns
        if not graph.mask(term.node for term in loss.lagrangian) & loss.moving & self.states:
            loss.moving = loss.own
        elif self.equations is not None:
            loss.costate = cp.Variable(self.equations.size, name="costate")
            unknowns.add(loss.costate)
            loss.multiplier_terms.append(unknowns.weighted(loss.costate, self.equations))
        lagrangian = total([term.node for term in loss.lagrangian])
        unknowns.add_gradient(lagrangian, loss.inputs)
        if loss.costate is not None:
            slopes = graph.join(gradient(lagrangian, self._state_nodes))
            unknowns.add_to_row(unknowns.node_of(loss.costate), slopes)

    def _price_signs(self, operator: CompiledGraph) -> np.ndarray:
        """An equation reads alike either way round, but a price must rise with excess demand.

        So row i changes its sign if the sum of J[i, j] J[j, i] over the other unknowns j is
        positive, which makes the coupling skew; and where that sum is zero, if J[i, i] < 0. J is
        read at one random point. Either sign has the same solutions.
        """
        entries = np.flatnonzero(self.equation_prices)
        point = np.random.default_rng(0).uniform(0.5, 1.5, self.width)
        jacobian = operator.jacobian(point, allow_operator=True)
        units = sp.eye_array(self.width, format="csc")[:, entries]
        with np.errstate(all="ignore"):
            columns, rows = (_times(matrix, units) for matrix in (jacobian, jacobian.T))
            products = columns.multiply(rows).tocsr()[np.delete(np.arange(self.width), entries)]
        products.data[np.isnan(products.data)] = 0.0
        skewness = -products.sum(axis=0)
        signs = np.ones(self.width)
        signs[entries] = np.where(
            np.where(skewness, skewness, rows[entries].diagonal()) < 0, -1.0, 1.0
        )
        return signs

    def _domains(self) -> list[cp.Constraint]:
        """The limits that a player's own logarithms and roots imply, as they do in CVXPY.

        Those that the bounds already state are left out, or they would split their multipliers.
        That is decided at the parameters' first values. If a bound is relaxed later, T is merely
        undefined outside the domain.
        """
        splitter = self.unknowns.splitter
        arguments = {
            id(argument): argument
            for loss in self.losses
            for argument in splitter.nonnegative_arguments(
                [t.written for t in loss.terms], loss.own
            )
            if not splitter.inputs(argument) & ~loss.own
            and argument.is_affine()
            and splitter.sign(argument) != 1
        }.values()
        if not arguments:
            return []
        self.limits.refresh()
        needed = self.limits.not_implied([self.unknowns.lower(each) for each in arguments])
        return [argument >= 0 for argument, need in zip(arguments, needed, strict=True) if need]


def _times(matrix: Matrix, columns: Matrix) -> Matrix:
    """The product with a sparse matrix, as CSR."""
    if isinstance(matrix, SparsePlusLowRank):
        totals = sp.csr_array(matrix.left) @ sp.csr_array(matrix.right @ columns)
        return sp.csr_array(matrix.sparse @ columns + totals)
    return sp.csr_array(matrix @ columns)
