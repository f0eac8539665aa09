"""The periodic steady state: the state s with Φ(s) = s, where Φ runs the circuit for one period.

The method is shooting (Aprille and Trick, 1972): Newton's method on F(s) = Φ(s) - s, with the
monodromy matrix M = Φ'(s). Its cost does not depend on the time constants.

Far from the solution, a full step may turn a diode off for the whole period or saturate a
controller, and the next model then says nothing. So the steps are those of pseudo-transient
continuation, (I - M + μ I) d = F: a backward Euler step of 1/μ periods along the start-up. μ is
as small as a trust radius allows, and a step stands if the new model would not undo it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._runtime.quiet import warn
from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._engine import memory, transient
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.orbits import Orbit, Orbits
from mvi_cvx.circuits._engine.periods import first_whole_period
from mvi_cvx.circuits._engine.plan import Plan, check_nodes, expect_sources, reported_times
from mvi_cvx.circuits._engine.restart import FinalState
from mvi_cvx.circuits._engine.steps import LAW_FLOOR
from mvi_cvx.circuits._errors import CircuitError, StabilityWarning, listing
from mvi_cvx.circuits._traces import Traces


@dataclass(frozen=True)
class _Settings:
    #: The search ends after this many periods.
    max_periods: int = 200
    #: Long steps can cycle between modes, so after this many periods `_CAUTIOUS` holds.
    bold_periods: int = 30
    #: A state's scale is its peak, plus this times the largest voltage for a capacitor,
    least_voltage_scale: float = 1e-2
    #: or this times the largest current for an inductor.
    least_current_scale: float = 1e-4
    #: The largest current counts as at least this times the largest voltage.
    least_siemens: float = 1e-5
    #: It has converged if Newton's |d| <= tol * scale, and |F| <= this * tol * the state's ripple.
    balance_factor: float = 10.0
    #: Smooth laws hold only to a few of `LAW_FLOOR`, so |F| may also be this * period / C.
    law_error: float = 10 * LAW_FLOOR
    #: Where Newton's step no longer helps, as the steps' own errors vary, this times those serve.
    noise_factor: float = 30.0
    #: A singular value of the scaled I - M below this belongs to a conserved charge or flux.
    conserved: float = 1e-11
    #: The least μ, and the factor by which it rises until d is within the radius.
    least_shift: float = 1e-14
    shift_factor: float = 1.3
    #: No step exceeds this times the scale.
    max_relative_step: float = 1e6
    #: With e the next model's correction of a step d, the step stands if |e| <= this * |d|,
    max_contraction: float = 0.9
    #: or if e goes on in its direction, with <e, d> >= this * |e| |d|.
    least_cosine: float = 0.7
    #: The radius is then this times |d|,
    growth: float = 2.0
    #: or this times |d| if e goes on or |e| <= `good_contraction` * |d|,
    fast_growth: float = 8.0
    good_contraction: float = 0.25
    #: and after a step that does not stand, this times |d|.
    shrinking: float = 0.5
    #: While Newton's steps repeat to within this fraction, each is stretched by another `growth`.
    same_step: float = 0.3
    #: A full step into a range of solutions is tried again at this fraction of its length.
    approach: float = 0.9
    #: After this many periods such a step stands, as the range itself may be moving.
    approach_periods: int = 80
    #: The solution is unstable if an eigenvalue of M has a modulus above 1 + this.
    unstable_excess: float = 1e-6


_SETTINGS = _Settings()
_CAUTIOUS = _Settings(max_contraction=0.5, least_cosine=0.99, growth=1.2, fast_growth=2.0)


def steady_state(network: Network, plan: Plan, title: str) -> Traces:
    """`plan` runs from zero to the period."""
    check_nodes(network, plan)
    _limits.require(len(network.stores), _limits.STATES, "capacitors and inductors")
    times = reported_times(plan, len(network.columns))
    with memory.guarded(), np.errstate(all="ignore"):
        expect_sources(network, times)
        plan = first_whole_period(network, plan)
        orbits = Orbits(network, plan, memory.table(plan.began + times[:, None], network))
        try:
            start = transient.first_point(orbits.euler, plan)
        except CircuitError:  # A converter whose ideal switch starts closed has no operating point.
            start = transient.first_point(orbits.euler, replace(plan, uic=True))
        orbit = _shoot(orbits, orbits.from_point(*start), plan.tol)
        orbit.recorder.flush(plan.stop)
        statistics = orbit.quadrature.result()
    _warn_if_unstable(network, orbit)
    table, steps = orbit.recorder.table, orbit.recorder.record.table()
    table[0], steps[0, 1:] = table[-1], table[-1, 1:]
    table[:, 0], steps[:, 0] = times, steps[:, 0] - plan.began
    final = FinalState.of(network, plan.began, orbit.end, orbit.earlier)
    return transient.Run(steps, statistics, final).traces(network, table, title)


class _Model:
    """The linear model of F at one orbit, in states that are divided by their scales."""

    def __init__(self, orbits: Orbits, orbit: Orbit, tol: float) -> None:
        network = orbits.network
        self.orbit, self._weights = orbit, network.value[network.stores]
        peak, capacitor = np.abs(orbit.states).max(axis=0), network.is_capacitor
        volts = peak[capacitor & ~network.is_charge].max(initial=network.volts) or 1.0
        amperes = peak[~capacitor].max(
            initial=max(network.amperes, _SETTINGS.least_siemens * volts)
        )
        least = _SETTINGS.least_voltage_scale * volts, _SETTINGS.least_current_scale * amperes
        self.scale = scale = peak + np.where(capacitor, *least)
        self._matrix = np.eye(len(scale)) - orbit.monodromy * scale / scale[:, None]

        flow_error = LINEAR_SOLVE * np.where(capacitor, amperes, volts)
        flow_error += capacitor * _SETTINGS.law_error * bool(network.laws)
        noise = LINEAR_SOLVE * np.maximum(orbit.sizes, scale)
        noise += flow_error * orbits.period / self._weights
        allowed = (_SETTINGS.balance_factor * tol * np.ptp(orbit.states, axis=0) + noise) / scale

        # With w the left null vector of a conserved quantity, w'd = 0 replaces one equation.
        left, values, _ = np.linalg.svd(self._matrix)
        null = left[:, values < _SETTINGS.conserved]
        self.nullity = null.shape[1]
        drift = null @ (null.T @ (orbit.residual / scale))
        #: The states that change by the same amount in each period, whatever their values.
        self.drifting = np.abs(drift) > np.abs(null) @ (np.abs(null.T) @ allowed) + LINEAR_SOLVE
        self._conserved = 0 * self._matrix if self.drifting.any() else null @ null.T

        self.newton_step = self.solve(_SETTINGS.least_shift, orbit.residual)
        errors = np.r_[self.newton_step / (tol * scale), orbit.residual / (allowed * scale)]
        #: At most 1 if the orbit is periodic to the tolerance.
        self.error = np.abs(errors).max(initial=0.0) if orbit.switches_repeat else math.inf

    def solve(self, shift: float, residual: Array) -> Array:
        matrix = self._matrix + self._conserved + shift * np.eye(len(residual))
        right = residual / self.scale
        return self.scale * np.linalg.solve(matrix, right - self._conserved @ right)

    def product(self, a: Array, b: Array) -> float:
        """Σ C a b + Σ L a b. In the norm of this energy, a passive circuit's Φ is nonexpansive."""
        return float(a @ (self._weights * b))

    def norm(self, change: Array) -> float:
        return math.sqrt(self.product(change, change))

    def exceeds(self, change: Array, fraction: float) -> bool:
        return not (np.abs(change) <= fraction * self.scale).all()

    def step(self, radius: float) -> tuple[float, Array]:
        """The least μ whose step d is within the radius, and that step."""
        shift, step, most = _SETTINGS.least_shift, self.newton_step, _SETTINGS.max_relative_step
        # Bisection on the exponent, as each trial costs a factorisation.
        low, high = shift, 1 / shift
        while high > _SETTINGS.shift_factor * low:
            if self.norm(step) <= radius and not self.exceeds(step, most):
                high = shift
            else:
                low = shift
            shift = math.sqrt(low * high) if high > _SETTINGS.shift_factor * low else high
            step = self.solve(shift, self.orbit.residual)
        return shift, step


def _shoot(orbits: Orbits, first: Orbit, tol: float) -> Orbit:
    network, settings = orbits.network, _SETTINGS
    model, radius, stretch = _Model(orbits, first, tol), math.inf, 1.0
    drifted: _Model | None = None
    for count in range(settings.max_periods):
        settings = _SETTINGS if count < _SETTINGS.bold_periods else _CAUTIOUS
        drifted = model if model.drifting.any() else drifted
        if model.error <= 1:
            if drifted and model.nullity >= drifted.nullity:
                break  # The state has drifted so far that its rounding hides the drift.
            return model.orbit
        orbit, (shift, step) = model.orbit, model.step(radius)
        is_full = shift == settings.least_shift
        step = step * stretch if is_full else step
        carried, length = orbit.monodromy @ step, model.norm(step)
        stretched, stretch = stretch, 1.0
        is_plain_run = shift > 1 or not (orbit.switches_repeat or model.exceeds(step, tol))
        try:
            # Φ's own prediction, Φ(s) + M d, has the fast states right however short d is.
            target = orbit.start + orbit.residual + carried
            trial = _Model(orbits, orbits.from_state(target, orbit), tol)
        except CircuitError:
            if is_plain_run:
                raise
            radius = settings.shrinking * length
            continue

        # An unloaded rectifier rests at any voltage above the peak, but reaches only the least.
        at_rest = trial.nullity > model.nullity and not trial.drifting.any()
        if at_rest and not is_plain_run and count < settings.approach_periods:
            near = settings.balance_factor * tol
            if not (model.exceeds(step, near) or trial.exceeds(trial.newton_step, near)):
                return trial.orbit
            radius = (settings.approach if is_full else settings.shrinking) * length
            continue

        correction = trial.solve(shift, trial.orbit.residual - shift * carried)
        size = model.norm(correction)
        goes_on = model.product(correction, step) >= settings.least_cosine * size * length
        if is_full and trial.error >= model.error and model.error <= settings.noise_factor:
            return orbit
        if is_plain_run or goes_on or size <= settings.max_contraction * length:
            is_good = goes_on or size <= settings.good_contraction * length
            radius = (settings.fast_growth if is_good else settings.growth) * length or math.inf
            if is_full and goes_on and _is_repeated(size, model.norm(model.newton_step)):
                stretch = settings.growth * stretched
            model = trial
        else:
            radius = settings.shrinking * length
    raise _not_found(network, model, drifted)


def _is_repeated(size: float, size_before: float) -> bool:
    """On a junction's exponential each Newton step is one thermal voltage, however far it is."""
    return abs(size - size_before) <= _SETTINGS.same_step * size_before


def _not_found(network: Network, model: _Model, drifted: _Model | None) -> CircuitError:
    if drifted and model.nullity:
        names = network.names(network.stores[drifted.drifting])
        return CircuitError(
            f"there is no steady state: the state of {listing(names)} changes by the same amount "
            "in each period, as no resistance limits it, or its time constant exceeds "
            f"{1 / _SETTINGS.conserved:g} periods.",
            names,
        )
    errors = np.abs(model.orbit.residual) / model.scale
    names = network.names(network.stores[errors >= errors.max(initial=0.0) / 2])
    names = names if model.orbit.switches_repeat else network.names(network.switches)
    return CircuitError(
        f"no steady state was found in {_SETTINGS.max_periods} periods: {listing(names)} did not "
        "repeat. The circuit may oscillate by itself, or at a multiple of the period. `transient` "
        "shows which, and its result can be given here as `initial`.",
        names,
    )


def _warn_if_unstable(network: Network, orbit: Orbit) -> None:
    if network.amplifies or len(network.switches):
        largest = np.abs(np.linalg.eigvals(orbit.monodromy)).max(initial=0.0)
        if largest > 1 + _SETTINGS.unstable_excess:
            warn(
                f"this steady state is unstable: a disturbance grows by the factor {largest:.6g} "
                "in each period, so the circuit would not stay on it. See what `transient` does.",
                StabilityWarning,
            )
