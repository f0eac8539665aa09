"""Local descents of one player's loss, from given choices.

Where the feasible set can be projected on, they are proximal gradient steps of Barzilai-Borwein
length. Otherwise SciPy's SLSQP takes them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from mvi_cvx._games.loss import undefined_as_worst
from mvi_cvx._games.replies.reply import Reply, equation_mask
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _DescentSettings:
    """d is the distance of a descent's start from the present choice."""

    max_steps: int = 60
    finalists: int = 2  #: The descents that go on once the budget is spent.
    first_move: float = 0.1  #: The first move has the length this * d.
    #: A step is multiplied by this where the curvature is not positive, and divided by it where the
    #: loss has not fallen.
    step_factor: float = 4.0
    #: A descent ends once it has come back within this * min(d, |present choice|),
    returned: float = 1e-2
    max_distance: float = 1e12  #: or has gone this * d away,
    min_move: float = 1e-9  #: or moves by less than this * d.
    slsqp_tolerance: float = 1e-13  #: On a loss and constraints that are scaled to size 1.
    undefined_value: float = 1e12  #: What SLSQP is told where they are undefined.


_SETTINGS = _DescentSettings()


def proximal_descents(
    reply: Reply, prox: Callable[[Array, Array], Array], starts: Array, budget: int
) -> Array:
    """From all columns at once.

    A step that does not descend is not taken, and the next is shorter. Once about `budget` losses
    have been evaluated, only the few lowest descents go on.
    """
    choices = starts.copy()
    distances = _distances(reply, starts)
    losses, slopes = reply.losses_and_slopes(choices)
    losses, steps = undefined_as_worst(losses), _SETTINGS.first_move * distances / _norms(slopes)
    going = np.flatnonzero(np.isfinite(steps) & (steps > 0))
    for _ in range(_SETTINGS.max_steps):
        if not going.size:
            break
        time_left()
        before, step = choices[:, going], steps[going]
        trials = prox(before - step * slopes[:, going], step)
        there, its_slopes = reply.losses_and_slopes(trials)
        better = (undefined_as_worst(there) < losses[going]) & np.isfinite(its_slopes).all(axis=0)
        moves = trials - before
        curvatures = (moves * (its_slopes - slopes[:, going])).sum(axis=0)
        secant = np.where(
            curvatures > 0, _norms(moves) ** 2 / curvatures, _SETTINGS.step_factor * step
        )
        steps[going] = np.where(better, secant, step / _SETTINGS.step_factor)
        taken = going[better]
        choices[:, taken], slopes[:, taken] = trials[:, better], its_slopes[:, better]
        losses[taken] = there[better]
        moving = _norms(moves) > _SETTINGS.min_move * distances[going]
        going = going[moving & _is_elsewhere(reply, choices[:, going], distances[going])]
        budget -= len(step)
        if budget <= 0:
            going = going[np.argsort(losses[going])[: _SETTINGS.finalists]]
    return choices


def constrained_descent(reply: Reply, start: Array, units: Array) -> Array:
    """SLSQP, for constraints that cannot be projected on.

    Its unknowns are choice / `units`. Row 0 is the loss less that at the start, and the others are
    the constraints. Each row is divided by |its gradient|'units at the start, plus for a constraint
    its absolute value there.
    """
    is_equation = np.concatenate([[False], equation_mask(reply.all_rows)])
    distance = _distances(reply, start[:, None])
    point, values, slopes = reply.linearised(start, reply.with_states(start[:, None])[:, 0])
    sizes = np.abs(slopes) @ units + np.abs(values) * (np.arange(len(values)) > 0)
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    # `last` caches the choice, the point with its states, the rows and their Jacobian.
    offset, last = values[0], [start, point, values, slopes]

    def at(scaled: Array) -> tuple[Array, Array]:
        if not np.array_equal(choice := scaled * units, last[0]):
            time_left()
            point, *rest = reply.linearised(choice, last[1])
            last[:] = choice, point if np.isfinite(point).all() else last[1], *rest
        values = (last[2] - offset * (np.arange(len(sizes)) == 0)) / sizes
        slopes = last[3] * units / sizes[:, None]
        return np.nan_to_num(values, nan=_SETTINGS.undefined_value), np.nan_to_num(slopes)

    def constraint(kind: str, rows: Mask) -> dict[str, Any]:
        return {"type": kind, "fun": lambda u: -at(u)[0][rows], "jac": lambda u: -at(u)[1][rows]}

    def watch(scaled: Array) -> None:
        if not _is_elsewhere(reply, (scaled * units)[:, None], distance)[0]:
            raise StopIteration

    kinds = {"eq": is_equation, "ineq": ~is_equation & (np.arange(len(sizes)) > 0)}
    with suppress(StopIteration):
        return (
            units
            * minimize(
                lambda u: at(u)[0][0],
                start / units,
                jac=lambda u: at(u)[1][0],
                method="SLSQP",
                bounds=Bounds(reply.low / units, reply.high / units),
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if rows.any()],
                callback=watch,
                options={"maxiter": _SETTINGS.max_steps, "ftol": _SETTINGS.slsqp_tolerance},
            ).x
        )
    return last[0]


def _norms(columns: Array) -> Array:
    return np.linalg.norm(columns, axis=0)


def _distances(reply: Reply, choices: Array) -> Array:
    return _norms(choices - reply.here[:, None])


def _is_elsewhere(reply: Reply, choices: Array, first_distances: Array) -> Mask:
    nearest = np.minimum(first_distances, np.linalg.norm(reply.here))
    near = np.maximum(_SETTINGS.min_move * first_distances, _SETTINGS.returned * nearest)
    distances = _distances(reply, choices)
    return (near < distances) & (distances < _SETTINGS.max_distance * first_distances)
