"""Where in a step a valve or a switch must change, from the cubic through its guard."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.schemes import CUBIC, DEFECT, SAMPLES, TO_SAMPLES
from mvi_cvx.circuits._engine.steps import Step

# The first stage is only an estimate. Its weight says how much of its error each sample has.
_DOUBT = np.abs(TO_SAMPLES[:, :1])
# A current is resolved to this many times the tolerance, as the flows are.
_CURRENT_SLACK = 100.0
# Newton's method, kept within a bracket, has reached rounding after so many iterations.
_ROOT_ITERATIONS = 40
# Crossings this near to one another, as a fraction of the step, are one event.
_TOGETHER = 1e-9


class Event(NamedTuple):
    #: The fraction of the step that lies before it. It is 0 if the mode is wrong from the start.
    at: float
    #: The valves and switches that change.
    changes: Mask
    #: A stage at which their guards show it.
    stage: int


def first_event(
    step: Step, start: Array | None, setting: Setting, tol: float, volts: float, resolution: float
) -> Event | None:
    """`start` is the end of the step before, if nothing has changed since. `resolution` is the
    fraction of the step within which times cannot be told apart."""
    guards = setting.guards(step.x if start is None else np.concatenate([start[None], step.x[1:]]))
    samples = TO_SAMPLES.dot(guards)
    if samples.max() <= 0:
        return None
    rounding = setting.rounding(step.x, step.uncertainty()).max(axis=0)
    most = tol * np.where(setting.in_volts, volts, _CURRENT_SLACK * np.abs(guards).max(axis=0))
    broken = samples > rounding + np.minimum(_DOUBT * np.abs(DEFECT.dot(guards)), most)
    suspects = np.flatnonzero(broken.any(axis=0))
    if not len(suspects):
        return None
    # The last sample at which each suspect is still clearly right, or -1.
    before = np.arange(len(SAMPLES))[:, None] < broken[:, suspects].argmax(axis=0)
    right = before & (samples[:, suspects] < -rounding[suspects])
    last = np.where(right.any(axis=0), len(SAMPLES) - 1 - right[::-1].argmax(axis=0), -1)
    roots = np.full(guards.shape[1], np.inf)
    roots[suspects[last < 0]] = 0.0
    near = (last >= 0) & (last <= last.min() + 1)
    for k, j in zip(suspects[near].tolist(), last[near].tolist(), strict=True):
        roots[k] = _root(CUBIC.dot(guards[:, k]), SAMPLES[j], SAMPLES[min(j + 2, len(SAMPLES) - 1)])
    at, together = float(roots.min()), max(resolution, _TOGETHER)
    changes = roots <= at + together
    first = broken[:, changes].any(axis=1).argmax()
    return Event(at if at > together else 0.0, changes, int(first > 0) + 2 * (at > 0.5))


def _root(coefficients: Array, low: float, high: float) -> float:
    """Where a cubic that is negative at `low` rises through zero, or else `high`."""
    a, b, c, d = coefficients.tolist()
    at = low = float(low)
    for _ in range(_ROOT_ITERATIONS):
        value, slope = ((a * at + b) * at + c) * at + d, (3 * a * at + 2 * b) * at + c
        low, high = (at, high) if value < 0 else (low, at)
        target = at - value / slope if slope > 0 else high + 1
        at, previous = target if low <= target <= high else (low + high) / 2, at
        if abs(at - previous) <= _TOGETHER**1.5:
            break
    return float(at)
