"""From a declaration to the numeric `Model`, which is kept in step with the parameters."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.reading.planner import Planner
from mvi_cvx._cvxpy.reading.splitting import SplittingBuilder
from mvi_cvx._model import Model
from mvi_cvx._operator import Operator
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.closed_form.prox import PlannedProx
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Indices


class Reading:
    """All that is derived from a declaration, with the one watch on its parameters.

    Its parts are updated one after another. So an owner that sees any exception while it uses a
    reading drops the whole of it, and reads the declaration again.
    """

    def __init__(
        self, declared: Declaration, operator: Operator, user_prox: FlatProx | None = None
    ) -> None:
        self._watch = ParameterWatch(declared.parameters)
        self._watch.changed()
        parts = declared.layout, declared.g, declared.constraints
        prox = build_prox(*parts)
        conic = prox if isinstance(prox, ConicProx) else ConicProx(ConicModel(*parts))
        self._splitter = SplittingBuilder(*parts)
        self.splitting = self._splitter.splitting
        #: The model that answers are checked against, and the one that methods run on.
        self.declared = self.working = Model(declared, operator, prox, conic)
        if user_prox is not None:
            self.working = Model(declared, operator, user_prox, None)
            if declared.is_bare:
                self.declared = self.working
        operator.refresh()

    def refresh(self) -> None:
        model, changed = self.declared, self._watch.changed()
        model.operator.refresh()
        if changed:
            self._splitter.refresh(changed)
            model.prox.refresh(changed)
            if model.conic is not None and model.conic is not model.prox:
                model.conic.refresh(changed)


def build_prox(
    layout: VariableLayout,
    g: cp.Expression | None,
    constraints: Sequence[cp.Constraint],
    *,
    closed_form: bool = True,
) -> FlatProx:
    """The prox at the parameters' values: closed forms where proved, the conic path elsewhere."""

    def general(g: Any, limits: Sequence[cp.Constraint], coordinates: Indices | None) -> FlatProx:
        return ConicProx(ConicModel(layout, g, limits, coordinates))

    reason = "Conic path, because closed_form=False."
    if closed_form:
        planned = PlannedProx(Planner(layout, g, constraints, general))
        if not planned.recognises_nothing:
            return planned
        reason = planned.reason
    prox = general(g, constraints, None)
    prox.reason = reason
    return prox
