"""The derivative of some entries of a solution, where others need not be unique.

Prices that are fixed only up to their level are the usual case, and so are tied scenarios.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.payoffs.rows import has_structure
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.homotopy.active_set import SOLVED, block_sizes, newton_from
from mvi_cvx._games.homotopy.complementarity import Complementarity
from mvi_cvx._games.result import holding
from mvi_cvx._linalg.least_squares import LeastNorm
from mvi_cvx._linalg.pivoted import explicit
from mvi_cvx._types import Array, Indices, Matrix

# The relative step of the central differences in the parameter.
_STEP = 1e-6
# A bound this near to switching, relative to its terms, counts as both active and inactive.
_WEAK = 1e-8
# Directions weaker than this are free. Refinement takes the damping's effect off all others.
_DAMPING, _REFINEMENTS = 1e-8, 3
# Relative differences below this are errors of the computation.
_AGREEMENT = 1e-5


def unique_part(
    conditions: Conditions, solution: Array, parameter: cp.Parameter, variables: Sequence[int]
) -> tuple[Array, ...]:
    """The derivatives of some of the unknowns; empty if this method does not apply."""
    if has_structure(parameter) or not conditions.is_generalised:
        return ()
    try:
        problem = Complementarity(conditions)
    except ModelError:
        return ()
    problem.refresh()
    layout, guessed = conditions.layout, problem.size - solution.size
    wanted = [layout.slices[at] for at in variables]
    with np.errstate(all="ignore"):
        steps = newton_from(problem, np.append(solution, np.zeros(guessed)), guessed)
        z = next((step.z for step in steps if step.error <= SOLVED), None)
        if z is None or not np.allclose(z[: solution.size], solution):
            return ()
        rows = derivative(problem, z, parameter, np.r_[tuple(wanted)])
    parts = np.split(rows, np.cumsum([where.stop - where.start for where in wanted])[:-1])
    return tuple(map(np.reshape, parts, [layout.shapes[at] + parameter.shape for at in variables]))


def derivative(
    problem: Complementarity, z: Array, parameter: cp.Parameter, wanted: Indices
) -> Array:
    """A row for each wanted entry and a column for each entry of the parameter."""
    problem.refresh()
    value, jacobian, sizes = problem.value(z), problem.jacobian(z), block_sizes(problem, z)
    at_low, at_high = z <= problem.low + _WEAK * sizes, z >= problem.high - _WEAK * sizes
    pressed = np.abs(value) > _WEAK * (abs(jacobian) @ sizes)
    matrix = explicit(jacobian)
    changes = [_changes(problem, z, parameter, entry) for entry in range(parameter.size)]
    answers = []
    for held in ((at_low | at_high) & pressed, at_low | at_high):
        system = LeastNorm(matrix, ~held, sizes, _DAMPING)
        probe = sizes * ~held * np.random.default_rng(0).normal(size=len(z))
        unseen = probe - _refined(system, jacobian, jacobian @ probe)
        if not (np.abs(unseen / sizes)[wanted] < _AGREEMENT).all():
            raise SensitivityError("The equilibrium is not unique, so it has no derivative.")
        columns = []
        for of_value, of_low, of_high in changes:
            move = np.where(held, np.where(at_low, of_low, of_high), 0.0)
            move -= _refined(system, jacobian, of_value + jacobian @ move)
            terms = (abs(jacobian) @ sizes) * np.abs(move / sizes).max() + np.abs(of_value)
            if not (np.abs(of_value + jacobian @ move) <= _AGREEMENT * terms)[~held].all():
                raise SensitivityError(_KINK)
            columns.append(move / sizes)
        answers.append(np.column_stack(columns))
    freed, kept = answers
    if (np.abs(freed - kept)[wanted] > _AGREEMENT * np.abs(freed).max(axis=0)).any():
        raise SensitivityError(_KINK)
    return (sizes[:, None] * freed)[wanted]


def _refined(system: LeastNorm, jacobian: Matrix, right: Array) -> Array:
    solution = np.zeros(len(right))
    for _ in range(_REFINEMENTS):
        solution += system.solve(right - jacobian @ solution)
    return solution


def _changes(problem: Complementarity, z: Array, parameter: cp.Parameter, entry: int) -> Array:
    """The derivatives of F and of the two bounds in one entry of the parameter."""
    base = np.array(parameter.value, dtype=float)
    step = _STEP * (abs(base.flat[entry]) or np.abs(base).max() or 1.0)
    unit, ends = (np.arange(base.size) == entry).reshape(base.shape), []
    try:
        for change in (step, -step):
            with holding([(parameter, np.asarray(base + change * unit))]):
                problem.refresh()
                bounds = np.nan_to_num([problem.low, problem.high], posinf=0.0, neginf=0.0)
                ends.append(np.vstack([problem.value(z), bounds]))
    finally:
        problem.refresh()
    return (ends[0] - ends[1]) / (2 * step)


_KINK = (
    "The equilibrium is at a kink, where a constraint or a nonsmooth term switches, and cannot be "
    "shown to be differentiable in this parameter. Use sweep to see each side."
)
