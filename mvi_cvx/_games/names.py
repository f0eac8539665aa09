"""What messages call the unknowns and the constraints of a game's first-order conditions."""

from bisect import bisect_right
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.text import describe
from mvi_cvx._games.conditions import Conditions


class GameNames:
    no_solution = (
        "a payoff may rise without end, or the best responses may cycle. Check the signs, "
        "and whether a limit was left out; one that your model lacks makes another game"
    )

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions

    def entry(self, index: int) -> str:
        """An unknown that the user did not declare goes by the part that it belongs to."""
        conditions, layout = self._conditions, self._conditions.layout
        which = bisect_right([where.stop for where in layout.slices], index)
        variable, offset = layout.variables[which], index - layout.slices[which].start
        for coupling in conditions.couplings:
            if coupling.multiplier is variable:
                row = _place(variable, offset)
                return f"{f'row {row} of ' if row else ''}{self.constraint(coupling.constraint)}"
        name = variable.name() + _place(variable, offset)
        for loss in conditions.losses:
            if loss.costate is variable:
                return f"{self.entry(conditions.state_entries.start + offset)} for {loss.label}"
            is_nameless = variable.name() == f"var{variable.id}"
            if is_nameless and loss.where.start <= index < loss.where.stop:
                return f"{name} of {loss.label}"
        return name

    def constraint(self, constraint: cp.Constraint) -> str:
        declared, text = self._conditions.declared, describe(constraint)

        def is_in(constraints: Sequence[cp.Constraint]) -> bool:
            return any(each is constraint for each in constraints)

        holders = [i for i, player in enumerate(declared.players) if is_in(player.constraints)]
        if holders or is_in(declared.shared):
            others = " and of others" * (len(holders) > 1)
            return f"the {self._conditions.name_of(next(iter(holders), None), constraint)}{others}"
        for role, determined in (("state", declared.states), ("price", declared.prices)):
            for variable, listed in determined.items():
                if is_in(listed):
                    return f"the constraint {text} of the {role} {variable.name()}"
        return f"the implied limit {text}"


def _place(variable: cp.Variable, offset: int) -> str:
    place = np.unravel_index(offset, variable.shape)
    return f"[{', '.join(map(str, place))}]" if place else ""
