"""Limits the splitting's steps S by the Lipschitz constant of T's remainder R, with backtracking.

L is that constant in the variables x / √S, so it is proportional to the steps of x. In the metric
of `metric.py`, a forward step on R contracts if L < κ² / (1 + κ²). A large κ weakens the implicit
half of the iteration. So the steps are shortened until L is moderate, and κ is chosen just large
enough. L is estimated by power iteration at each restart, and is observed at each step in between.

An affine R takes no forward steps. It goes into the linear solve, by its products, and κ = 0.
"""

from dataclasses import dataclass
from math import inf, sqrt

from mvi_cvx._solve.auto.splitting.balance import Balance


@dataclass(frozen=True)
class _LipschitzSettings:
    max_constant: float = 0.6  #: The steps are shortened until L <= this,
    #: or this if R is affine. Its linear solve takes more products the larger L is.
    max_affine_constant: float = 2.0
    min_constant: float = 0.002  #: L counts as at least this, since a smaller κ gains nothing.
    #: κ² / (1 + κ²) = √(L * max_constant) / this. A small L, which may well grow, gets a wide
    #: margin.
    safety: float = 0.85
    #: A step is too long if its local step, κ² / (1 + κ²) over the L that it met, is below this.
    min_local_step: float = 1.05
    #: An observed L counts as at most max_constant / this, since a long step can end where T is
    #: far steeper than near x.
    deepest_cut: float = 0.01


_SETTINGS = _LipschitzSettings()


class LipschitzLimit:
    """What is known of L, for the steps of one `Balance`."""

    def __init__(self, balance: Balance, is_affine: bool) -> None:
        self._balance, self._is_affine = balance, is_affine
        self._limit = _SETTINGS.max_affine_constant if is_affine else _SETTINGS.max_constant
        self._assumed = 0.0  #: The L for which κ was chosen.
        self._allowed = 0.0  #: κ² / (1 + κ²)
        #: The largest L that this epoch has met, over `balance.scale`, to outlast a change of S.
        self._observed = 0.0

    @property
    def is_binding(self) -> bool:
        """Whether L is so near its limit that a smaller R would allow longer steps."""
        return self._assumed > self._limit / 2

    @property
    def max_increase(self) -> float:
        """The factor on the steps of x that would take L to its limit."""
        assumed = self._assumed if self._assumed > _SETTINGS.min_constant else 0.0
        constant = max(assumed, self._observed * self._balance.scale)
        return self._limit / constant if constant else inf

    def restart(self, estimate: float) -> float:
        """Shorten the steps as far as this L or the observed one requires, and return κ."""
        constant = max(estimate, self._observed * self._balance.scale, _SETTINGS.min_constant)
        self._balance.shorten(min(self._limit / constant, 1.0))
        self._assumed = min(constant, self._limit)
        if self._is_affine:
            return 0.0
        self._allowed = sqrt(self._assumed * _SETTINGS.max_constant) / _SETTINGS.safety
        return sqrt(self._allowed / (1 - self._allowed))

    def begin_epoch(self) -> None:
        self._observed = 0.0

    def accepts(self, local_step: float) -> bool:
        """Note the L that a step has met, and say whether that step contracts."""
        met = min(self._allowed / local_step, _SETTINGS.max_constant / _SETTINGS.deepest_cut)
        self._observed = max(self._observed, met / self._balance.scale)
        return local_step >= _SETTINGS.min_local_step

    def halve_steps_at_restart(self) -> None:
        self._observed = 2 * _SETTINGS.max_constant / self._balance.scale
