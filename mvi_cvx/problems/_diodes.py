"""Circuits of ideal diodes. x holds the diodes' currents, then any node voltages.

T gives each diode's reverse voltage, then the current that leaves each node. `outputs` gives the
output voltage for the input u.
"""

import cvxpy as cp
import numpy as np

from mvi_cvx._problem import Problem
from mvi_cvx.problems._reference import Reference

_SOURCE = "After Goeleven, Complementarity and Variational Inequalities in Electronics"


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}.")


def clipper(u: float = 2.0, *, limit: float = 1.0, resistance: float = 1.0) -> Reference:
    """The output is min(u, limit).

    u: the input voltage.
    limit: the voltage of the source behind the diode.
    resistance: that between the input and the output.

    >>> from mvi_cvx import problems
    >>> reference = problems.clipper(5.0, limit=3.0)
    >>> x = reference.problem.solve().x
    >>> print(reference.outputs(x).round(4))
    3.0
    """
    _require_positive(resistance=resistance)
    i = cp.Variable(1, name="i", nonneg=True)
    return Reference(
        problem=Problem(i, limit - (u - resistance * i)),
        solution=np.array([max(u - limit, 0) / resistance]),
        source=_SOURCE,
        outputs=lambda point: u - resistance * point[0],
    )


def double_clipper(
    u: float = -2.0, *, low: float = -1.0, high: float = 1.0, resistance: float = 1.0
) -> Reference:
    """The output is u clipped to [low, high].

    u: the input voltage.
    low, high: the voltages of the sources behind the two diodes.
    resistance: that between the input and the output.

    >>> from mvi_cvx import problems
    >>> reference = problems.double_clipper(-5.0, low=-2.0)
    >>> x = reference.problem.solve().x
    >>> print(reference.outputs(x).round(4))
    -2.0
    """
    _require_positive(resistance=resistance)
    if not low <= high:
        raise ValueError(f"low must not exceed high, but they are {low!r} and {high!r}.")
    i = cp.Variable(2, name="i", nonneg=True)
    output = u + resistance * (i[0] - i[1])
    return Reference(
        problem=Problem(i, cp.hstack([output - low, high - output])),
        solution=np.maximum([low - u, u - high], 0) / resistance,
        source=_SOURCE,
        outputs=lambda point: u + resistance * (point[0] - point[1]),
    )


def diode_bridge(u: float = -2.0, *, load: float = 1.0) -> Reference:
    """The output is |u|. T is monotone, singular and not symmetric.

    u: the input voltage.
    load: the resistance across the output.

    >>> from mvi_cvx import problems
    >>> reference = problems.diode_bridge(-5.0)
    >>> x = reference.problem.solve().x
    >>> print(reference.outputs(x).round(4))
    5.0
    """
    _require_positive(load=load)
    i, v = cp.Variable(4, name="i", nonneg=True), cp.Variable(2, name="v")
    top, bottom = v[0], v[1]
    through_load = (top - bottom) / load
    T = [
        cp.hstack([top - u, top, u - bottom, -bottom]),
        cp.hstack([through_load - i[0] - i[1], i[2] + i[3] - through_load]),
    ]
    plus, minus = max(u, 0), max(-u, 0)
    return Reference(
        problem=Problem([i, v], T),
        solution=(np.array([plus, minus, minus, plus]) / load, np.array([plus, -minus], float)),
        source=_SOURCE,
        outputs=lambda point: point[1][0] - point[1][1],
    )


def sampling_gate(
    u: float = 1.0, *, control: float = 2.0, resistance: float = 1.0, load: float = 1.0
) -> Reference:
    """A bridge held open by a floating source of ±control, each side through `resistance`.

    The output is u while |u| <= load * control / resistance; the currents are then not unique.

    u: the input voltage.
    control: the control voltage, at least 0.
    resistance: that on each side of the control source.
    load: the resistance from the output to the ground.

    >>> from mvi_cvx import problems
    >>> reference = problems.sampling_gate(1.5)
    >>> x = reference.problem.solve().x
    >>> print(reference.outputs(x).round(4))
    1.5
    """
    _require_positive(resistance=resistance, load=load)
    if not control >= 0:
        raise ValueError(f"control must not be negative, not {control!r}.")
    i, v = cp.Variable(4, name="i", nonneg=True), cp.Variable(3, name="v")
    top, bottom, output = v[0], v[1], v[2]
    drive = (2 * control - (top - bottom)) / (2 * resistance)
    T = [
        cp.hstack([u - top, output - top, bottom - u, bottom - output]),
        cp.hstack([i[0] + i[1] - drive, drive - i[2] - i[3], output / load - i[1] + i[3]]),
    ]
    if abs(u) <= load * control / resistance:
        known, driven = u, control / resistance
    else:
        driven = (abs(u) + 2 * control) / (load + 2 * resistance)
        known = np.sign(u) * load * driven
    currents = (driven + np.array([-1, 1, 1, -1]) * known / load) / 2
    voltages = np.array([min(u, known), max(u, known), known], dtype=float)
    return Reference(
        problem=Problem([i, v], T),
        solution=(np.maximum(currents, 0), voltages),
        source=_SOURCE,
        outputs=lambda point: point[1][2],
    )
