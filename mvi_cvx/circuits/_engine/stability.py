"""Steps short enough to follow a small disturbance that grows, from the circuit's eigenvalues.

Error control sees a mode exp(λt) only once it is as large as the tolerance. Until then the steps
may be far longer than 1/|λ|, and an L-stable method damps the mode even if Re λ > 0. So an active
circuit is linearised now and then, and the steps are limited while it has such an eigenvalue.

The eigenvalues are those of a backward Euler step, μ = 1/(1 - hλ), which needs no state equations.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pivoting import Pivoting, Point
from mvi_cvx.circuits._errors import listing

# Radau IIA of order 5 loses |λh|⁶ over this of a mode's amplitude in a step.
_ERROR_CONSTANT = 7200.0


@dataclass(frozen=True)
class _Settings:
    #: The eigenvalues are first found with h = this * span.
    probe_step: float = 1e-4
    #: Any that grow are found again with |hλ| = this, where they are most accurate.
    second_probe: float = 0.5
    #: An eigenvalue with |μ| below this is infinite: it stands for a constraint.
    least_multiplier: float = 1e-7
    #: A mode grows if Re λ > this * |λ|, which rounding cannot explain,
    least_relative_rate: float = 1e-7
    #: and Re λ * horizon > this.
    least_growth: float = 0.01
    #: A step keeps |λh|⁶ / 7200 below this * h Re λ, and |λh| below 1.
    rate_error: float = 1e-3
    #: With smooth laws, a stable circuit is linearised this many times in the span,
    checks: int = 64
    #: and an unstable one after this many of its longest steps.
    steps_between_checks: int = 8
    #: With more states n than this, the checks are fewer by (this / n)³, as each costs n³,
    cheap_states: int = 64
    #: and with more than this there are none.
    max_states: int = 2000
    #: Once G = ∫ Re λ dt reaches this, a mode that rounding excites has long been visible.
    max_growth: float = 80.0
    #: A mode is not followed if that would take more steps than this.
    max_steps: float = 1e6
    #: When G reaches this, or `final_growth` at the end, the disturbance is traced back:
    judged_growth: float = 10.0
    final_growth: float = 1.0
    #: it was rounding if |state - first state| exp(-G) < this * the largest value of its kind.
    rounding_disturbance: float = 1e-12


_SETTINGS = _Settings()


@dataclass(frozen=True)
class _Mode:
    """The fastest growth, the longest step that follows every growing mode, and what grows."""

    rate: float
    step: float
    stores: list[str]


class GrowingModes:
    """Limits the steps of a run over `span` seconds, for growth that shows within `horizon`."""

    def __init__(self, euler: Pivoting, span: float, horizon: float) -> None:
        self._euler, self._network = euler, euler.network
        self._span, self._horizon = span, horizon
        count = len(self._network.stores)
        self._active = self._network.amplifies and 0 < count <= _SETTINGS.max_states
        self._cost = max(count / _SETTINGS.cheap_states, 1.0) ** 3
        #: Whether the eigenvalues depend on the mode alone, and are cheap enough to find for each.
        self._by_mode = not self._network.laws and self._cost == 1
        self._of_mode = lru_cache(1024)(lambda setting: self._growing(setting, np.empty(0)))
        self.begin()

    def begin(self) -> None:
        self._mode: _Mode | None = None
        self._next_check = -math.inf
        #: What the user should know about the run so far, or "".
        self.doubt = ""

    def longest_step(self, time: float, point: Point) -> float:
        """Call it before each step."""
        if not self._active:
            return math.inf
        if self._mode:
            self._advance(time, point.x, _SETTINGS.judged_growth)
        if self._by_mode or time >= self._next_check:
            mode = self._of_mode(point.setting) if self._by_mode else self._growing(*point[1:])
            if mode and not self._mode:
                self._since = self._time = time
                self._first, self._growth, self._judged = self._network.states(point.x), 0.0, False
            self._mode = mode
            soon = _SETTINGS.steps_between_checks * self._limit()
            self._next_check = time + self._cost * min(self._span / _SETTINGS.checks, soon)
        return self._limit()

    def end(self, time: float, x: Array) -> None:
        if self._mode:
            self._advance(time, x, _SETTINGS.final_growth)

    def _limit(self) -> float:
        mode = self._mode
        if mode is None or self._growth > _SETTINGS.max_growth:
            return math.inf
        if min(self._span, _SETTINGS.max_growth / mode.rate) > _SETTINGS.max_steps * mode.step:
            self._report(f"Only steps below {mode.step:.2g} s would show that; set the largest.")
            return math.inf
        return mode.step

    def _advance(self, time: float, x: Array, judged_growth: float) -> None:
        assert self._mode is not None
        self._growth += self._mode.rate * (time - self._time)
        self._time = time
        if self._judged or self._growth < judged_growth:
            return
        network, self._judged = self._network, True
        volts, amperes = (np.abs(part).max() for part in np.split(x, [network.node_count]))
        initial = np.abs(network.states(x) - self._first) * math.exp(-self._growth)
        rounding = _SETTINGS.rounding_disturbance * np.where(network.is_capacitor, volts, amperes)
        if (initial <= rounding).all():
            self._report(
                "Only rounding disturbs it, and so decides whether, when and which way it leaves. "
                "Start it from an initial voltage."
            )

    def _report(self, advice: str) -> None:
        assert self._mode is not None
        self.doubt = self.doubt or (
            f"at t = {self._since:.6g} s the circuit is at an unstable operating point: a "
            f"disturbance of {listing(self._mode.stores)} grows e-fold in "
            f"{1 / self._mode.rate:.3g} s. {advice}"
        )

    def _growing(self, setting: Setting, u: Array) -> _Mode | None:
        try:
            rates, _ = self._eigenvalues(_SETTINGS.probe_step * self._span, setting, u)
            if len(rates):
                fastest = rates[rates.real.argmax()]
                rates, vectors = self._eigenvalues(
                    _SETTINGS.second_probe / abs(fastest), setting, u
                )
        except np.linalg.LinAlgError:
            return None
        if not len(rates):
            return None
        size, network = np.abs(rates), self._network
        angle = np.minimum((_ERROR_CONSTANT * _SETTINGS.rate_error * rates.real / size) ** 0.2, 1)
        energy = network.value[network.stores] * np.abs(vectors[:, rates.real.argmax()]) ** 2
        involved = network.stores[energy >= energy.mean() / 2]
        # A power of two recurs, so that its factors are kept.
        step = 2.0 ** math.floor(math.log2((angle / size).min()))
        return _Mode(float(rates.real.max()), step, network.names(involved))

    def _eigenvalues(self, h: float, setting: Setting, u: Array) -> tuple[Array, Array]:
        """The λ of the growing modes, and their eigenvectors as columns."""
        network = self._network
        x = self._euler.variations(h, setting, u, np.eye(len(network.stores)))
        multipliers, vectors = np.linalg.eig(network.states(x).T)
        rates = (1 - 1 / multipliers) / h
        least = np.maximum(
            _SETTINGS.least_relative_rate * np.abs(rates), _SETTINGS.least_growth / self._horizon
        )
        growing = (np.abs(multipliers) > _SETTINGS.least_multiplier) & (rates.real > least)
        return rates[growing], vectors[:, growing]
