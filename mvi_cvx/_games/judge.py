"""Whether a point that meets the first-order conditions is an equilibrium."""

import numpy as np

from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.replies.responses import RUNAWAY, Responses
from mvi_cvx._games.settle import Objection, Verdict
from mvi_cvx._games.states import States
from mvi_cvx._types import Array

# The sizes of the random points at one of which the state equations must be regular.
_SIZES = (1.0, 0.1, 10.0, 1e-3, 1e3)
# A market clears to within this many times tol, relative to its terms.
_CLEARING = 100.0
# How many times larger than those of the objective the multipliers' terms may be.
_MOST_CANCELLED = 1e6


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
        points = [size * rng.uniform(0.3, 0.7, self._conditions.width) for size in _SIZES]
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
        if objection := self._uncleared(z, tol) or self._cancelling(z):
            return objection
        unproved = responses.unproved(z)
        for loss, choice, gain in responses.gains(z, unproved, tol):
            shown = np.array2string(choice.squeeze(), precision=6, threshold=8)
            reason = f"{loss.label} can gain {gain:.6g} by choosing {shown}."
            moved = responses.deviated(z, loss, choice)
            if not np.abs(moved).max() < RUNAWAY * max(np.abs(z).max(), 1.0):
                return Objection(reason)
            return Objection(reason, responses.replied(moved)[: conditions.declared_width])
        return Verdict(len(unproved), len(conditions.losses))

    def _cancelling(self, z: Array) -> Objection | None:
        """Huge multipliers that cancel would excuse any error in a player's conditions."""
        conditions = self._conditions
        if not conditions.multipliers.any():
            return None
        without = np.where(conditions.multipliers, 0.0, z)
        operator = conditions.operator
        with np.errstate(invalid="ignore"):
            brought = abs(operator.jacobian(z, allow_operator=True)) @ np.abs(z - without)
            terms = abs(operator.jacobian(without, allow_operator=True)) @ np.abs(without)
            terms += np.abs(operator.value(without)) + np.abs(operator.value(z))
        for loss in conditions.losses:
            rows = np.r_[loss.where]
            if loss.costate is not None:
                rows = np.r_[rows, conditions.unknowns.slice_of(loss.costate)]
            if 0 < _MOST_CANCELLED * terms[rows].max() < brought[rows].max():
                return Objection(f"the multipliers of {loss.label} grow without bound there.")
        return None

    def _uncleared(self, z: Array, tol: float) -> Objection | None:
        """Limits on a price can meet the conditions where its constraint does not."""
        conditions = self._conditions
        if not conditions.prices:
            return None
        value = conditions.operator.value(z)
        with np.errstate(invalid="ignore"):
            terms = abs(conditions.operator.jacobian(z, allow_operator=True)) @ np.abs(z)
        slack = ~conditions.equation_prices & (z[: conditions.declared_width] <= 0)
        for price in conditions.declared.prices:
            where = conditions.unknowns.slice_of(price)
            missed = np.where(slack[where], np.minimum(value[where], 0.0), value[where])
            if (np.abs(missed) > _CLEARING * tol * terms[where]).any():
                return Objection(
                    f"within the limits on the price {price.name()}, its constraint does not "
                    f"clear: it is off by {np.abs(missed).max():.6g}."
                )
        return None
