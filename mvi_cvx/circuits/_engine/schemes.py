"""The Radau IIA methods (Hairer and Wanner, Solving Ordinary Differential Equations II).

A step of length h from the state s₀ finds the whole circuit at each time `nodes[j] h`, with
`s[j] = s₀ + h Σₖ matrix[j, k] ds/dt[k]`. The last stage is the end of the step. These methods
are L-stable, so that nothing rings, and order 5 loses (ωh)⁶/7200 of an oscillation in a step.

`RADAU` has an extra stage at the start, on which the others do not depend. Its state differs from
s₀ by Hairer and Wanner's estimate of the error, filtered through the circuit itself. So a step
needs nothing from the past but the state, and gives four points that obey every law.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._types import Array

#: The weight of the step's start in Hairer and Wanner's embedded formula of order 3.
EMBEDDED = 0.275


@dataclass(frozen=True)
class Scheme:
    nodes: Array
    matrix: Array
    #: False at DC, where capacitors are open and inductors are shorts.
    dynamic: bool = True

    @property
    def stages(self) -> int:
        return len(self.nodes)


def interpolation(nodes: Array, points: Array) -> Array:
    """The matrix from a polynomial's values at `nodes` to those at `points`."""
    return np.vander(points, len(nodes)) @ np.linalg.inv(np.vander(nodes))


def _radau() -> Scheme:
    nodes, powers = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0]), np.arange(3)
    integrals = nodes[:, None] ** (powers + 1) / (powers + 1)
    matrix = np.zeros((4, 4))
    matrix[1:, 1:] = integrals @ np.linalg.inv(nodes[:, None] ** powers)
    matrix[0] = EMBEDDED * np.r_[1.0, -interpolation(nodes, np.zeros(1))[0]]
    return Scheme(np.r_[0.0, nodes], matrix)


RADAU = _radau()
EULER = Scheme(np.ones(1), np.ones((1, 1)))
DC = Scheme(EULER.nodes, EULER.matrix, dynamic=False)

#: From values at the stages to how far the first is off the parabola through the others.
DEFECT = RADAU.matrix[0] / EMBEDDED
#: From values at the stages to the coefficients of their cubic, the highest first.
CUBIC = np.linalg.inv(np.vander(RADAU.nodes))
_POWERS = np.arange(3.0, -1, -1)
#: Fractions of a step, between which a sine at the longest step rises by 1e-5 of itself at most.
SAMPLES = np.linspace(0, 1, 25)
TO_SAMPLES = interpolation(RADAU.nodes, SAMPLES)


def cubic_at(fractions: Array) -> Array:
    """The weights of the stages at these fractions of a step."""
    return (fractions[..., None] ** _POWERS).dot(CUBIC)
