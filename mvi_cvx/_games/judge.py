"""Whether a point that meets the first-order conditions is an equilibrium.

It is not if a payoff has no value there, if the state equations are singular, if a coupling
constraint or a market's clearing fails as written, if the multipliers have diverged (a Fritz John
point that is no KKT point), or if a player is found to gain. Nor does a point count at which a
marginal payoff is zero only by underflow.
"""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from mvi_cvx._check.relative_error import relative_error, scale_of
from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows, rows_of
from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.names import GameNames
from mvi_cvx._games.replies.reply import equation_mask
from mvi_cvx._games.replies.responses import Responses
from mvi_cvx._games.states import States
from mvi_cvx._games.verdict import Objection, Verdict
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Mask, Matrix


@dataclass(frozen=True)
class _JudgeSettings:
    #: The sizes of the random points, at one of which the state equations must be regular.
    probe_sizes: tuple[float, ...] = (1.0, 0.1, 10.0, 1e-3, 1e3)
    #: A constraint fails if its relative error, as the check defines it, exceeds this * tol,
    tolerance_factor: float = 100.0
    max_error: float = 0.1  #: or this.
    #: In a row's scale |slopes| |x|, each entry counts as at least this * the largest choice.
    min_relative_size: float = 1e-2
    #: Multipliers have diverged if the largest of their terms in a player's rows exceeds this * the
    #: largest of the other terms, unless those are all zero.
    max_multiplier_ratio: float = 1e6


_SETTINGS = _JudgeSettings()


class Judge:
    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self.responses = conditions, Responses(conditions)
        self._states = None
        if conditions.equations is not None:
            # With tangents for their kinks, so that a flat piece does not pass for no equation.
            smoothed = conditions.unknowns.term(1, conditions.equations).node
            self._states = States(smoothed, conditions.state_entries, conditions.width)

    def check_states(self) -> None:
        """Refuse equations that are singular in the states wherever they are defined."""
        if self._states is None:
            return
        self._states.equations.refresh()
        rng = np.random.default_rng(0)
        points = [
            size * rng.uniform(0.3, 0.7, self._conditions.width) for size in _SETTINGS.probe_sizes
        ]
        defined = [each for each in points if np.isfinite(self._states.equations.value(each)).all()]
        if defined and not any(map(self._states.are_fixed, defined)):
            names = ", ".join(state.name() for state in self._conditions.declared.states)
            raise ModelError(
                f"The equations do not fix the states {names}: they depend on one another, or "
                "leave a state out. A network's angles, for one, need a reference angle in place "
                "of one balance."
            )

    def __call__(self, z: Array, tol: float) -> Objection | Verdict:
        conditions, responses = self._conditions, self.responses
        undefined = np.flatnonzero(~np.isfinite(conditions.payoffs.value(z)))
        if undefined.size:
            label = conditions.losses[undefined[0]].label
            return Objection(f"the objective of {label} has no value.")
        if self._states is not None and not self._states.are_fixed(z):
            return Objection("the equations do not fix the states there.")
        if (
            objection := self._unmet(z, tol)
            or self._uncleared(z, tol)
            or self._diverged_multipliers(z)
        ):
            return objection
        unproved = responses.unproved(z)
        for loss, choice, gain in responses.gains(z, unproved, tol):
            shown = np.array2string(
                choice.squeeze(), threshold=8, formatter={"all": "{:.6g}".format}
            )
            reason = f"{loss.label} can gain {gain:.6g} by choosing {shown}."
            return Objection(reason, responses.next_start(z, loss, choice))
        return self._underflow(z) or Verdict(len(unproved), len(conditions.losses))

    def _underflow(self, z: Array) -> Objection | None:
        """A row of T that vanishes with its derivatives, where a term has underflowed."""
        conditions, operator = self._conditions, self._conditions.operator
        if operator.is_affine:
            return None
        is_flat = np.abs(operator.value(z)) < TINY
        if is_flat[: conditions.state_entries.start].any():
            with np.errstate(invalid="ignore"):
                is_flat &= abs(operator.jacobian(z, allow_operator=True)) @ np.ones(z.size) < TINY
        for loss in conditions.losses:
            if is_flat[loss.where].any() and _has_underflowed(loss, z):
                entry = GameNames(conditions).entry(
                    loss.where.start + int(is_flat[loss.where].argmax())
                )
                return Objection(f"the slope of a payoff in {entry} is zero only by underflow.")
        return None

    def _unmet(self, z: Array, tol: float) -> Objection | None:
        """The couplings and state equations as written, on a scale that has no multiplier."""
        conditions = self._conditions
        if not self._required:
            return None
        self._excesses.refresh()
        point, rows = z[: conditions.declared_width], [rows for _, rows in self._required]
        excess = self._excesses.value(point)
        missed = np.where(equation_mask(rows), np.abs(excess), np.maximum(excess, 0.0))
        slopes = self._excesses.jacobian(point, allow_operator=True)
        unmet = np.flatnonzero(_is_beyond(missed, slopes, self._sizes(z)[: point.size], tol))
        if not unmet.size:
            return None
        at = np.searchsorted(np.cumsum([each.excess.size for each in rows]), unmet[0], "right")
        names, failing = GameNames(conditions), self._required[at][0]
        reason = f"{names.constraint(failing)} is off by {missed[unmet[0]]:.6g}."
        if conditions.couplings:
            slice_of = conditions.unknowns.slice_of
            most = max(
                conditions.couplings, key=lambda each: norm_inf(z[slice_of(each.multiplier)])
            )
            if most.constraint is not failing:
                reason += f" The largest multiplier belongs to {names.constraint(most.constraint)}."
        return Objection(reason, is_stationary=False)

    def _sizes(self, z: Array) -> Array:
        # Where every choice is zero, the other unknowns tell the scale of the rounding.
        choices = z[: self._conditions.state_entries.start]
        largest = max(norm_inf(choices), min(norm_inf(z), 1.0))
        return np.maximum(np.abs(z), _SETTINGS.min_relative_size * largest)

    @cached_property
    def _required(self) -> list[tuple[cp.Constraint, ConstraintRows]]:
        found = [(each.constraint, each.rows) for each in self._conditions.couplings]
        equations = self._conditions.declared.equations
        return found + [(each, rows) for each in equations if (rows := rows_of(each))]

    @cached_property
    def _excesses(self) -> CompiledGraph:
        lower, width = self._conditions.unknowns.lower, self._conditions.declared_width
        return CompiledGraph([lower(rows.excess) for _, rows in self._required], width)

    def _diverged_multipliers(self, z: Array) -> Objection | None:
        """Huge multipliers that cancel pass the check, whose error is relative to their terms."""
        conditions = self._conditions
        if not conditions.multipliers.any():
            return None
        without = np.where(conditions.multipliers, 0.0, z)
        operator = conditions.operator
        with np.errstate(invalid="ignore"):
            from_multipliers = abs(operator.jacobian(z, allow_operator=True)) @ np.abs(z - without)
            terms = abs(operator.jacobian(without, allow_operator=True)) @ np.abs(without)
            terms += np.abs(operator.value(without)) + np.abs(operator.value(z))
        for loss in conditions.losses:
            rows = np.r_[loss.where]
            if loss.costate is not None:
                rows = np.r_[rows, conditions.unknowns.slice_of(loss.costate)]
            if (
                0
                < _SETTINGS.max_multiplier_ratio * terms[rows].max()
                < from_multipliers[rows].max()
            ):
                return Objection(f"the multipliers of {loss.label} grow without bound there.")
        return None

    def _uncleared(self, z: Array, tol: float) -> Objection | None:
        """A price at a bound of its own meets the conditions even if its market does not clear."""
        conditions = self._conditions
        if not conditions.prices:
            return None
        value = conditions.operator.value(z)
        slack = z <= 0
        slack[: conditions.declared_width] &= ~conditions.equation_prices
        missed = np.where(slack, np.minimum(value, 0.0), value)
        slopes = conditions.operator.jacobian(z, allow_operator=True)
        fails = _is_beyond(missed, slopes, self._sizes(z), tol)
        for price in conditions.declared.prices:
            where = conditions.unknowns.slice_of(price)
            if fails[where].any():
                return Objection(
                    f"within the limits on the price {price.name()}, its constraint does not "
                    f"clear: it is off by {np.abs(missed[where]).max():.6g}."
                )
        return None


def _has_underflowed(loss: Loss, z: Array) -> bool:
    """Whether a term that moves with the player, and is never zero, has come out as zero."""
    nodes = [node for node in graph.ordered([loss.rest]) if node.inputs & loss.moving]
    nodes = [node for node in nodes if node.op in ("exp", "logistic", "expit", "normcdf", "power")]
    if not nodes:
        return False
    arguments = [graph.spread(node.args[0], node.size) for node in nodes]
    values, arguments_at_z = np.split(CompiledGraph([*nodes, *arguments], z.size).value(z), 2)
    return bool(((np.abs(values) < TINY) & (arguments_at_z != 0)).any())


def _is_beyond(residuals: Array, slopes: Matrix, sizes: Array, tol: float) -> Mask:
    """The rows whose residual is clearly more than tol allows, wherever the origin is."""
    with np.errstate(all="ignore"):
        gross, unit = abs(slopes) @ sizes, abs(slopes) @ np.ones(sizes.size)
        # An infinite slope, as of a root at 0, must not excuse every residual.
        gross, unit = (np.where(np.isfinite(each), each, 1.0) for each in (gross, unit))
        errors = relative_error(residuals, gross, scale_of(gross, 0.0, unit), DECOMPOSITION)
    return ~(errors <= min(_SETTINGS.tolerance_factor * tol, _SETTINGS.max_error))
