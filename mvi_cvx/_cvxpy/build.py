"""From a declaration to the numeric `Model`, which is kept in step with the parameters."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.parameters import ParameterWatch, require_values
from mvi_cvx._cvxpy.prox.problem import ParametrisedProx
from mvi_cvx._cvxpy.prox.prox import CvxpyProx
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver, is_installed
from mvi_cvx._cvxpy.reading.planner import Planner
from mvi_cvx._cvxpy.reading.splitting import SplittingBuilder
from mvi_cvx._errors import ModelError
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._model import Model
from mvi_cvx._operator import Operator
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.closed_form.prox import PlannedProx
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Indices


class Proxes:
    """The ways to compute one declaration's prox, with the one watch on its parameters.

    They are updated one after another. So an owner that sees any exception while it uses them
    drops the whole object, and reads the declaration again.
    """

    def __init__(self, declared: Declaration, *, closed_form: bool = True) -> None:
        self._declared, self._watch = declared, ParameterWatch(declared.parameters)
        with suppress(ModelError):  # Whatever reads a missing value raises that again.
            self._watch.changed()
        parts = declared.layout, declared.g, declared.constraints
        #: Closed forms where they are proved, and the conic path elsewhere.
        self.own = build_prox(*parts, closed_form=closed_form)
        #: All of g and C as cones.
        self.conic = self.own if isinstance(self.own, ConicProx) else ConicProx(ConicModel(*parts))
        self.splitter = SplittingBuilder(*parts)
        self._parametrised: ParametrisedProx | None = None

    @property
    def parametrised(self) -> ParametrisedProx:
        if self._parametrised is None:
            self._parametrised = ParametrisedProx(self._declared)
        return self._parametrised

    @property
    def unsupported(self) -> str:
        """Why our cone compiler cannot take the model; empty if it can, or need not."""
        part = self.own.conic_part()
        return "" if part is None else part[0].model.unsupported

    def refresh(self) -> bool:
        """Read the parameters' values. True if any has changed."""
        if changed := self._watch.changed():
            others = [] if self.conic is self.own else [self.conic]
            for each in (self.own, *others, self.splitter, self._parametrised):
                if each is not None:
                    each.refresh(changed)
        return bool(changed)

    def answering(self, chosen: ChosenSolver | None, why: str = "") -> FlatProx:
        """The prox that answers calls: CVXPY's, if no closed form does and it is chosen or needed.

        `why` is the reason for a choice that was not the user's.
        """
        if chosen is not None and not is_installed(chosen):
            self.parametrised.compile(chosen)
        if self.own.kind == "closed_form":
            return self.own
        if chosen is None:
            if not self.unsupported:
                return self.own
            self.conic.compile()  # If CVXPY declines it too, this error names the part.
            chosen, why = ChosenSolver("CLARABEL"), f"our compiler declines it. {self.unsupported}"
        prox = CvxpyProx(
            self.parametrised,
            chosen,
            self._declared.layout.size,
            is_projection=not self._declared.has_g,
            require_feasible=lambda: require_feasible(self.conic.model.data),
        )
        prox.reason = f"CVXPY with {chosen.name}, because {why or 'solver= asks for it.'}"
        return prox


class Reading:
    """A problem's numeric models. An exception drops it as it does its `Proxes`."""

    def __init__(
        self,
        declared: Declaration,
        operator: Operator,
        user_prox: FlatProx | None = None,
        *,
        is_of_g_alone: bool = False,
    ) -> None:
        """The user's prox is that of g and C together, unless it `is_of_g_alone`."""
        require_values(declared.parameters)
        self.proxes = Proxes(declared)
        #: The declared parts of g and C, with our own prox.
        self.own = Model(declared, operator, self.proxes.own, self.proxes.conic)
        #: The model that answers are checked against, and the one that the default runs on.
        self.declared = self.working = self.own
        #: The user's prox, if it leaves out declared parts. A solve then splits the two.
        self.split_term: FlatProx | None = None
        if user_prox is not None:
            self.working = Model(declared, operator, user_prox, None)
            if declared.is_bare or is_of_g_alone:
                self.declared = self.working
            has_attributes = any(any(x.attributes.values()) for x in declared.layout.variables)
            if is_of_g_alone and (has_attributes or not declared.is_bare):
                self.split_term = user_prox
        operator.refresh()

    def refresh(self) -> None:
        self.proxes.refresh()
        self.declared.operator.refresh()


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
