"""A model's cone program at the parameters' current values, and the way back to its terms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.atoms.form import Form
from mvi_cvx._cvxpy.conic.lowering import ConicLowering, ObjectiveLowering
from mvi_cvx._cvxpy.conic.objective import Objective
from mvi_cvx._cvxpy.conic.rows import FormRows
from mvi_cvx._cvxpy.conic.variables import declare
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._prox.cone_source import SHARED, G
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._types import Array, Indices


class CompiledModel:
    """The variables take the first columns. `constant` completes the last program's objective."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
    ) -> None:
        self._variables, self._g, self._constraints = variables, g, constraints
        self._build()

    @uncollected()
    def _build(self) -> None:
        form = Form()
        lower, columns = ConicLowering({}, form), []
        for variable in self._variables:
            lower.variables[variable.id], own = declare(variable, form, lower)
            columns.append(own)
        #: The column of z for each entry of the variables, or -1 for a structural zero.
        self.columns: Indices = np.concatenate(columns)
        self._duals = []
        for index, constraint in enumerate(self._constraints):
            form.owner = index
            self._duals.append(lower.constrain(constraint))
        form.owner = G
        cost = None if self._g is None else ObjectiveLowering(lower)(self._g)
        self._rows, self._objective = FormRows(form), Objective(cost, form)
        #: The program as graphs, for its derivatives in the parameters.
        self.form, self.cost = form, cost
        self._built_in = ParameterWatch(form.built_in)
        self._built_in.changed()
        self._outdated = False

    def program(self) -> ConeProgram:
        """The data at the parameters' current values. An unchanged matrix keeps its identity."""
        # It stays outdated if the new values are refused.
        self._outdated |= bool(self._built_in.changed())
        if self._outdated:
            self._build()
        rows = self._rows
        with np.errstate(all="ignore"):
            b, r = rows.refresh()
            P, c, self.constant = self._objective.at(rows.B, r, rows.A.shape[1])
        return ConeProgram(P, c, rows.A, b, self.form.sizes(rows.added))

    def multipliers(self, y: Array) -> dict[int, Any]:
        """Each constraint's `.dual_value`, by id, from the multipliers of the program's rows."""
        found = {}
        for constraint, duals in zip(self._constraints, self._duals, strict=True):
            if values := [dual.of(y[self._rows.added :]) for dual in duals]:
                found[constraint.id] = values[0] if len(values) == 1 else values
        return found

    def rows_of(self, indices: Sequence[int]) -> Indices:
        """The rows of some equalities or inequalities, end to end."""
        duals = (self._duals[index][0] for index in indices)
        rows = [np.empty(0, np.intp), *(dual.block.start + dual.rows.ravel() for dual in duals)]
        return self._rows.added + np.concatenate(rows)

    def owners(self) -> Indices:
        """For each row, the index of its constraint, or G, ATTRIBUTES or SHARED."""
        roots = [*self._constraints, *([] if self._g is None else [self._g])]
        holder = {id(root): index for index, root in enumerate(roots)}
        for part in reversed(walk(roots)):
            for child in children(part):
                if holder.setdefault(id(child), holder[id(part)]) != holder[id(part)]:
                    holder[id(child)] = SHARED
        rows, blocks = self._rows, self.form.all_blocks()
        owners = [SHARED if holder.get(id(each.atom)) == SHARED else each.owner for each in blocks]
        counts = [rows.added - rows.long.size, rows.long.size, *(each.node.size for each in blocks)]
        return np.repeat([SHARED, G, *owners], counts)
