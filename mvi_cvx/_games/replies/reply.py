"""One player's best-response problem: the rivals' choices and the prices are fixed at a point."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.payoffs.fixing import Fixing, Values
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows, copy_of, has_structure, plain_rows, rows_of
from mvi_cvx._cvxpy.payoffs.terms import summed
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.declaration import GameDeclaration
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.player import Player
from mvi_cvx._games.states import States
from mvi_cvx._games.unknowns import Unknowns
from mvi_cvx._linalg import as_array
from mvi_cvx._types import Array, Mask, Matrix

#: A trial may miss a constraint that no projection enforces by this * (|slopes| |x| + |value|).
FEASIBILITY = 1e-10


class Reply:
    """The problem is stated on copies of the variables, so the user's values are left alone.

    A point meets a coupling constraint only to within its accuracy, which could leave the player no
    feasible choice. So they may miss it by as much as the point does, up to `tolerance`.
    """

    def __init__(
        self, conditions: Conditions, loss: Loss, z: Array, values: Values, tolerance: float
    ) -> None:
        self.size, self._tolerance = loss.size, tolerance
        conditions.limits.refresh()
        self.low, self.high = (end[loss.where] for end in conditions.limits.box())
        self.layout = VariableLayout([copy_of(variable) for variable in loss.player.variables])
        states = conditions.declared.states if loss.costate is not None else {}
        self._states = [cp.Variable(state.shape) for state in states]
        self._own, copies = Unknowns(), [*self.layout.variables, *self._states]
        for variable in copies:
            self._own.add(variable)
        standins = {
            v.id: copy for v, copy in zip([*loss.player.variables, *states], copies, strict=True)
        }
        self._fix = fix = Fixing(conditions.unknowns.splitter, values, loss.moving, standins)
        self._values = values
        self.here = z[loss.where]
        self._start = np.concatenate(
            [self.here, z[conditions.state_entries][: self._own.width - loss.size]]
        )
        self._rest = summed([fix(t.written) if t.sign > 0 else -fix(t.written) for t in loss.terms])
        self.g = summed([fix(term) for term in loss.kinked_terms]) if loss.kinked_terms else None
        #: Whether the present choice meets the constraints that couple the player with others.
        self.is_feasible = True
        #: The constraints to project on, beyond the bounds, and those that can only be evaluated.
        self.convex: list[cp.Constraint] = []
        self._curved: list[ConstraintRows] = []
        self._bounds: list[cp.Constraint] = []
        self._read_constraints(conditions, loss)
        self._equations = fix(conditions.equations) if states else None
        self.is_box = not self.convex and not any(map(has_structure, self.layout.variables))
        #: Whether projections keep a choice feasible.
        self.is_projectable = not (self._curved or states)
        lower = self._own.lower
        self._nodes = [lower(self._rest), graph.constant(0.0) if self.g is None else lower(self.g)]
        self._parts = CompiledGraph(
            [*self._nodes, *(lower(r.excess) for r in self._curved)], self._own.width
        )

    def _read_constraints(self, conditions: Conditions, loss: Loss) -> None:
        for constraint in conditions.kept_for(loss):
            coupled = conditions.unknowns.splitter.inputs(constraint) & ~loss.own
            rows = plain_rows(constraint) if coupled else None
            fixed = self._fix(constraint) if rows is None else _stated(self._fixed(rows, np.inf))
            (self._bounds if conditions.limits.is_in_box(constraint) else self.convex).append(fixed)
        for given in loss.rows:
            if self._fix.moves(given.excess):
                rows = self._fixed(given, self._tolerance)
                if not self._states and rows.excess.is_affine():
                    self.convex.append(_stated(rows))
                else:
                    self._curved.append(rows)

    def _fixed(self, rows: ConstraintRows, tolerance: float) -> ConstraintRows:
        excess = self._values(rows.excess)
        missed = excess if rows.is_equation else np.maximum(excess, 0.0)
        slight = np.abs(missed) <= tolerance
        self.is_feasible &= bool(slight.all())
        return rows._replace(excess=self._fix(rows.excess) - np.where(slight, missed, 0.0))

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The convex set that choices are projected on."""
        return [*self._bounds, *self.convex]

    @property
    def evaluation_size(self) -> int:
        """How many numbers the evaluation of one choice computes."""
        return self._parts.work_size

    def alone(self) -> GameDeclaration:
        """The problem as a game of one player."""
        loss = self._rest if self.g is None else self._rest + self.g
        constraints = [*self.constraints, *map(_stated, self._curved)]
        player = Player(list(self.layout.variables), cp.Minimize(loss), constraints)
        # The equations fix the states together, so it does not matter which state lists them.
        states = {
            each: [] if at else [self._equations == 0] for at, each in enumerate(self._states)
        }
        return GameDeclaration([player], states=states)

    def with_states(self, choices: Array) -> Array:
        """Each column with the states that follow from it, or with NaN where none were found."""
        if not self._states:
            return choices
        points = np.repeat(self._start[:, None], 1 + choices.shape[1], axis=1)
        points[: self.size, 1:] = choices
        return self._state_map.solved(points)[:, 1:]

    def parts(self, choices: Array) -> tuple[Array, Mask]:
        """The two parts of the loss at each column, and whether it meets the curved constraints."""
        values = self._parts.value(self.with_states(choices))
        excess = np.where(self._is_equation[:, None], np.abs(values[2:]), values[2:])
        return values[:2], np.asarray(
            (excess <= FEASIBILITY * self._row_scales[:, None]).all(axis=0)
        )

    def losses_and_slopes(self, choices: Array) -> tuple[Array, Array]:
        """The loss, and the gradient of all of it but g, for a player who moves no states."""
        values = self._sloped.value(choices)
        return values[0] + values[1], values[2:]

    def linearised(self, choice: Array, near: Array) -> tuple[Array, Array, Matrix]:
        """The point with its states, sought from the point `near`; and the loss and the rows of
        all constraints, with their Jacobian in the choice."""
        point = np.concatenate([choice, near[self.size :]])
        if self._states:
            point = self._state_map.solved(point[:, None])[:, 0]
        jacobian = as_array(self._program.jacobian(point))
        slopes = jacobian[:, : self.size]
        if self._states and np.isfinite(point).all():
            moves = self._state_map.derivative(point, slice(0, self.size))
            slopes = slopes + jacobian[:, self.size :] @ moves
        return point, self._program.value(point), slopes

    @cached_property
    def all_rows(self) -> list[ConstraintRows]:
        return [*self._curved, *filter(None, map(rows_of, self.convex))]

    @cached_property
    def _program(self) -> CompiledGraph:
        rows = [self._own.lower(each.excess) for each in self.all_rows]
        return CompiledGraph([self._nodes[0] + self._nodes[1], *rows], self._own.width)

    @cached_property
    def _sloped(self) -> CompiledGraph:
        return CompiledGraph([*self._nodes, *gradient(self._nodes[0], self._own.nodes)], self.size)

    @cached_property
    def _state_map(self) -> States:
        width = self._own.width
        return States(self._own.lower(self._equations), slice(self.size, width), width)

    @cached_property
    def _is_equation(self) -> Mask:
        return equation_mask(self._curved)

    @cached_property
    def _row_scales(self) -> Array:
        if not self._curved:
            return np.zeros(0)
        with np.errstate(invalid="ignore"):
            terms = abs(self._parts.jacobian(self._start)) @ np.abs(self._start)
        return np.nan_to_num(terms + np.abs(self._parts.value(self._start)), posinf=0.0)[2:]


def equation_mask(rows: list[ConstraintRows]) -> Mask:
    kinds = np.array([each.is_equation for each in rows], dtype=bool)
    return np.repeat(kinds, np.array([each.excess.size for each in rows], dtype=int))


def _stated(rows: ConstraintRows) -> cp.Constraint:
    return rows.excess == 0 if rows.is_equation else rows.excess <= 0
