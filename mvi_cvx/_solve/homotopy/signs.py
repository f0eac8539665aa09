"""A rough solution on a box from the signs of T alone: bracketing, then resilient propagation.

First each entry whose row of T is negative is raised, by a step that doubles, until no row is. That
gives a supersolution. From there each entry moves against the sign of its row, by a step of its own
that grows while the sign holds. When the sign changes, the move is taken back and the step halved
(Rprop with backtracking).

The iteration does not depend on the units of T's rows, and finds those of x in a number of steps
that is their logarithm. It also crosses regions in which T decays exponentially, as logit demand
does at high prices, where Newton's method heads for infinity. It tends to converge where each row
is dominated by its own entry, as in price competition. Elsewhere it only suggests a start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _RpropSettings:
    max_steps: int = 1_000
    #: An entry's step is multiplied by this if the sign of its row has held.
    growth: float = 1.4
    #: A move covers at most this fraction of the distance to a bound.
    fraction_to_bound: float = 0.9
    #: An entry has converged if step <= this * |x|, or distance to its bound <= this * step.
    tolerance: float = 1e-10
    #: The iteration has diverged if an entry exceeds this * its first step.
    max_growth: float = 1e14


_SETTINGS = _RpropSettings()


def sign_iteration(
    T: Callable[[Array], Array], x: Array, steps: Array, low: Array, high: Array
) -> Array | None:
    """The last iterate from an x inside the box at which T is defined; None if they diverge."""
    limit, origin = _SETTINGS.max_growth * steps, np.clip(0.0, low, high)
    value, last_move, is_bracketing = T(x), np.zeros(x.size), True
    for _ in range(_SETTINGS.max_steps):
        # A row that is exactly zero has most likely underflowed, so its entry moves towards 0. If
        # it was a true root, the sign changes at once and the move is taken back.
        direction = -np.sign(np.where(value != 0, value, x - origin))
        max_move = _SETTINGS.fraction_to_bound * np.where(direction < 0, x - low, high - x)
        min_move = _SETTINGS.tolerance * np.where(steps < max_move, np.abs(x), steps)
        is_moving = np.minimum(steps, max_move) > min_move
        if not is_moving.any():
            break
        is_bracketing = is_bracketing and bool((is_moving & (direction > 0)).any())
        if is_bracketing:
            steps = np.where((direction > 0) & (steps < max_move), 2 * steps, steps)
            move, last_move = (direction > 0) * np.minimum(steps, max_move), 0 * last_move
        elif (has_changed := direction * last_move < 0).any():
            # Only those entries move, since one's overshoot can keep another's sign unchanged.
            move = np.where(has_changed, -last_move, 0.0)
            steps, last_move = np.where(has_changed, np.abs(move) / 2, steps), last_move + move
        else:
            has_held = (last_move != 0) & (steps < max_move)
            steps = np.where(has_held, _SETTINGS.growth * steps, steps)
            move = last_move = direction * np.minimum(steps, max_move)
        if (np.abs(x + move) > limit).any():
            return None
        try:
            value, x = T(x + move), x + move
        except (UndefinedError, OverflowError):
            steps, last_move = np.where(move != 0, np.abs(move) / 4, steps), 0 * last_move
    return x
