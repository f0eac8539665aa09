"""The proximal and contraction method with relaxed inertial and correction terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._contraction import contraction_step
from mvi_cvx.methods._steps import first_step

# The corrections damp, so the default delta lies just above its bound, and is 0 where that is 0.
_MARGIN = 0.02


@dataclass(frozen=True, kw_only=True)
class RIPCM(Method):
    """Algorithm 3.3 of Nwakpa, Ofem, Okorie, Izuchukwu and Okeke, "Proximal and Contraction
    method with Relaxed Inertial and Correction Terms for Solving Mixed Variational Inequality
    Problems".

    Assumes that T is Lipschitz and T + ∂g monotone. Two T calls and one prox an iteration.

    alpha: the inertia, in [0, 1).
    delta: the weight of the corrections, below 1 and above a bound that depends on alpha, gamma
        and theta. By default it is just above that bound. The bound is stricter than the
        paper's, which admits values that diverge.
    gamma: the length of the contraction, in (0, 2).
    theta: the relaxation, in (0, 1].
    mu: the step is kept below mu over T's steepest slope so far; in (0, 1).
    step: the first step; later ones are never longer. By default it is estimated from T, and
        a start at which T is very steep is first moved off the steep part.
    check: False runs parameters for which convergence is not proved.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.RIPCM(alpha=0.3, theta=0.9)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "ripcm"

    alpha: float = 0.05
    delta: float | None = None
    gamma: float = 1.6
    theta: float = 1.0
    mu: float = 0.9
    step: float | None = None
    check: bool = True

    def __post_init__(self) -> None:
        store_numbers(self)
        require_step(self.step)
        if self.check or self.delta is None:
            require("alpha", self.alpha, 0, 1, "[)")
            require("gamma", self.gamma, 0, 2)
            require("theta", self.theta, 0, 1, "(]")
        if self.check:
            require("mu", self.mu, 0, 1)
            self._check_delta()
            return
        require("mu", self.mu, 0, math.inf)
        for name in ("alpha", "gamma", "theta"):
            require(name, getattr(self, name), -math.inf, math.inf)
        require("delta", self._delta, -math.inf, math.inf)

    def _check_delta(self) -> None:
        if self.delta is None:
            return
        require("delta", self.delta, -math.inf, math.inf)
        bound = delta_bound(self.alpha, self.gamma, self.theta)
        # Without inertia and corrections this is He's method, which has its own theorem.
        if bound < self.delta < 1 or self.alpha == self.delta == 0:
            return
        raise ValueError(
            f"delta must lie in {'(' if self.alpha else '['}{bound:.6g}, 1) for "
            f"alpha={self.alpha:g}, gamma={self.gamma:g} and theta={self.theta:g}, "
            f"not {self.delta:g}: outside that range convergence is not proved and can fail. "
            "Leave delta out to get an admissible value, or pass check=False to run it anyway."
        )

    @property
    def _delta(self) -> float:
        if self.delta is not None:
            return self.delta
        bound = delta_bound(self.alpha, self.gamma, self.theta)
        return bound + _MARGIN * bound * (1 - bound)

    @classmethod
    def paper(cls, *, step: float | None = None, mu: float = 0.9) -> Self:
        """The values in the paper's experiments, which give no mu. Slower than the defaults.

        step, mu: as for the class.
        """
        return cls(alpha=0.5, delta=0.9, gamma=1.5, theta=0.4, mu=mu, step=step)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        alpha, delta, theta = self.alpha, self._delta, self.theta
        x, step = first_step(oracle, x) if self.step is None else (x, self.step)
        x_1 = w_1 = w_2 = y = x
        while True:
            w = x + alpha * (x - x_1) + delta * (1 + alpha) * (w_1 - x)
            w -= alpha * delta * (w_2 - x_1)
            taken = contraction_step(oracle, w, step, self.gamma, refuge=y)
            y, step = taken.y, min(self.mu * taken.local_step, step)
            if taken.w is not w and (taken.w != w).any():
                # Momentum carried w out of T's domain: forget it.
                x = w_1 = taken.w
            x_1, x = x, (1 - theta) * taken.w + theta * taken.z
            w_2, w_1 = w_1, taken.w
            yield Iterate(y, taken.step, state=x)


def delta_bound(alpha: float, gamma: float, theta: float) -> float:
    """The number that delta must exceed for the paper's energy inequality to hold."""
    xi = ((2 - gamma) / gamma + 1 - theta) / theta
    # δ > α(1+σ)/(1+ασ) for some σ > α/(1-α); the right side is least at that end.
    from_sigma = alpha / (1 - alpha + alpha**2)
    # α(1+α)(1-δ) + αξ(1-α)(1-δ)² < δ(1-α)² is a s² + b s < c in s = 1 - δ.
    a, c = alpha * xi * (1 - alpha), (1 - alpha) ** 2
    b = alpha * (1 + alpha) + c
    return max(from_sigma, 1 - 2 * c / (b + math.sqrt(b * b + 4 * a * c)))
