"""Where in a step a valve or a switch must change, from the cubic through its guard."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.linear import largest
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.schemes import CUBIC, DEFECT, RADAU, SAMPLES, TO_SAMPLES
from mvi_cvx.circuits._engine.steps import Step

# The first stage is only an estimate. Its weight says how much of its error each sample has.
_DOUBT = np.abs(TO_SAMPLES[:, :1])
# The samples that rest on that estimate, as they lie before any true stage.
_EARLY = int(SAMPLES.searchsorted(RADAU.nodes[1]))
# A current is resolved to this many times the tolerance, as the flows are.
_CURRENT_SLACK = 100.0
# Newton's method, kept within a bracket, has reached rounding after so many iterations.
_ROOT_ITERATIONS = 40
# Crossings this near to one another, as a fraction of the step, are one event.
_TOGETHER = 1e-9


class Event(NamedTuple):
    #: The fraction of the step that lies before it. It is 0 if the mode is wrong from the start.
    at: float
    #: The valves and switches that change. If none does, only a shorter step can tell.
    changes: Mask | None


def first_event(
    step: Step, start: Array | None, setting: Setting, tol: float, volts: float, resolution: float
) -> Event | None:
    """`start` is the end of the step before, if nothing has changed since. `resolution` is the
    fraction of the step within which times cannot be told apart."""
    guards = setting.guards(step.x if start is None else np.concatenate([start[None], step.x[1:]]))
    samples = TO_SAMPLES.dot(guards)
    if largest(samples) <= 0:
        return None
    rounding = setting.rounding(step.x, step.uncertainty()).max(axis=0)
    most = tol * np.where(setting.in_volts, volts, _CURRENT_SLACK * np.abs(guards).max(axis=0))
    slack = np.minimum(_DOUBT * np.abs(DEFECT.dot(guards)), most)
    slack[:_EARLY] = most
    broken = samples > rounding + slack
    suspects = broken.any(axis=0).nonzero()[0]
    if not len(suspects):
        return None
    # For each suspect, the first sample that breaks its law, and the last before it that keeps it.
    first, right = broken[:, suspects].argmax(axis=0), samples[:, suspects] < -rounding[suspects]
    index = np.arange(len(SAMPLES))[:, None]
    last = np.where(right & (index < first), index, -1).max(axis=0)
    if np.count_nonzero((first < _EARLY) & (guards[1, suspects] <= rounding[suspects])):
        return Event(0.0, None)
    roots = np.full(guards.shape[1], np.inf)
    soonest = min(last.tolist())
    for k, j, beyond in zip(suspects.tolist(), last.tolist(), first.tolist(), strict=True):
        if j <= soonest + 1:
            roots[k] = 0.0 if j < 0 else _root(CUBIC.dot(guards[:, k]), SAMPLES[j], SAMPLES[beyond])
    at, together = -largest(-roots), max(resolution, _TOGETHER)
    return Event(at if at > together else 0.0, roots <= at + together)


def _root(coefficients: Array, low: float, high: float) -> float:
    """Where a cubic that is negative at `low` and positive at `high` rises through zero."""
    a, b, c, d = coefficients.tolist()
    at = low = float(low)
    for _ in range(_ROOT_ITERATIONS):
        value, slope = ((a * at + b) * at + c) * at + d, (3 * a * at + 2 * b) * at + c
        low, high = (at, high) if value < 0 else (low, at)
        target = at - value / slope if slope > 0 else high + 1
        at, previous = target if low <= target <= high else (low + high) / 2, at
        if abs(at - previous) <= LONG_SUM:
            break
    return float(at)
