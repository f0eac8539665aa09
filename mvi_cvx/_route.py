"""Which prox a solve runs on, and with which schedule.

    The model and the options                                  The prox
    prox=, or a Proximable with nothing declared beside it     the user's
    all of g and C has a closed form                           the closed form
    solver=, or our cone compiler declines the model           CVXPY's
    a named method on large semidefinite cones                 CVXPY's, with SCS
    anything else                                              the conic path

With declared parts beside a Proximable, the method runs on the primal-dual problem, and the table
decides the prox of those parts.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._cvxpy.build import Reading
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver
from mvi_cvx._errors import EmptySetError, ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._model.primal_dual import primal_dual
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._prox.inexact import InexactProx
from mvi_cvx._solve.auto import Auto
from mvi_cvx._solve.auto.structure import has_large_semidefinite_cones
from mvi_cvx._solve.inexact import InexactLoop
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule, schedule_for
from mvi_cvx._types import Array
from mvi_cvx.methods import Method


@dataclass
class Route:
    #: The model that the method runs on, and the one that its answers are checked against.
    models: tuple[Model, Model]
    schedule: Schedule
    start: Array
    loop: InexactLoop | None = None
    #: Whether the check works on CVXPY's conic form of the model.
    is_compiled_by_cvxpy: bool = False

    def notes(self, solved: bool) -> str:
        """What a result's message must add where CVXPY took part."""
        notes = ""
        if self.loop is not None and self.loop.failure:
            notes += f" {self.loop.failure} The default method went on without that solver."
        if solved and self.is_compiled_by_cvxpy:
            notes += (
                " The check used CVXPY's own conic form of g and C. Terms with complex data, and "
                "cones that CVXPY approximates, were not evaluated as written."
            )
        return notes


def choose_route(
    reading: Reading,
    default: tuple[Auto, Schedule],
    method: Method | None,
    solver: ChosenSolver | None,
    start: Array,
    tol: float,
) -> Route:
    """`default` is the default method on `reading.working`, with its schedule for this solve."""
    (auto, schedule), working, declared = default, reading.working, reading.declared
    if reading.working.prox.kind != "user" or reading.split_term is not None:
        working = declared = reading.own
        if (prox := _prox_of_declared_parts(reading, method, solver)) is not declared.prox:
            working = Model(declared.declared, declared.operator, prox, None)
    by_cvxpy = working.prox.kind == "cvxpy" and bool(reading.proxes.unsupported)
    if reading.split_term is not None:
        # Where C is empty the split term plays no part, and the plain model names the conflict.
        if (sizes := _rough_sizes(declared, reading.split_term, start)) is not None:
            is_one, start = working is declared, np.concatenate([start, np.zeros(start.size)])
            declared = primal_dual(declared, reading.split_term, *sizes)
            working = declared if is_one else primal_dual(working, reading.split_term, *sizes)
        auto = Auto(declared, lambda: None)
        schedule = auto.schedule()
    if isinstance(working.prox, InexactProx):
        loop = InexactLoop(working.prox, declared, auto, tol)
        return Route((working, declared), loop.schedule(method), start, loop, by_cvxpy)
    return Route((working, declared), schedule if method is None else schedule_for(method), start)


def _prox_of_declared_parts(
    reading: Reading, method: Method | None, solver: ChosenSolver | None
) -> FlatProx:
    proxes, why = reading.proxes, ""
    if isinstance(proxes.own, ConicProx):
        proxes.own.compile()
    if solver is None and method is not None and proxes.own.kind == "conic":
        with suppress(EmptySetError):
            if has_large_semidefinite_cones(reading.own):
                solver, why = ChosenSolver("SCS"), "it is quicker on large semidefinite cones."
    return proxes.answering(solver, why)


def _rough_sizes(model: Model, term: FlatProx, start: Array) -> tuple[float, float] | None:
    """T's Lipschitz constant at the start, and the size of x after a step. None if C is empty."""
    try:
        with np.errstate(all="ignore"):
            oracle = CountingOracle(model)
            x, Tx = oracle.retreat(start)
            sigma = oracle.lipschitz(x)
            return sigma, norm_inf(model.prox(term(x - Tx / sigma, 1 / sigma), 1 / sigma))
    except EmptySetError:
        return None
    except (UndefinedError, ProxError, OverflowError):
        return 1.0, 1.0  # The solve meets the same fault, and reports it.
