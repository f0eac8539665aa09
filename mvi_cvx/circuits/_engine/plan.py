"""What a run in time is asked for, and the times that follow: its rows, corners and steps."""

import math
from dataclasses import dataclass, field

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.restart import FinalState
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._waveforms import Function

DEFAULT_TOL = 1e-5


@dataclass(frozen=True)
class _Settings:
    #: The shortest step is this * stop, some 4,500 times the clock's rounding.
    resolution: float = 1e-12
    #: Rows are at least this many shortest steps apart.
    least_row_spacing: float = 10.0
    #: Below this tol, rounding spoils the estimate of a step's error,
    least_tol: float = 1e-10
    #: and above this, the estimate's own error does.
    most_tol: float = 1e-2
    #: A row within this fraction of a step before the stop time is left to the last row.
    last_row_gap: float = 1e-6
    #: The rows' times are rounded to this many digits after the stop time's first,
    time_digits: int = 14
    #: unless that needs a power of ten beyond this, which a float does not hold exactly.
    exact_power: int = 22
    #: The sources are sampled at this many times, a prime, so as not to beat with a period.
    source_samples: int = 97


_SETTINGS = _Settings()


@dataclass(frozen=True, kw_only=True)
class Plan:
    step: float
    stop: float
    start: float = 0.0
    max_step: float = math.inf
    initial: dict[str, float] = field(default_factory=dict)
    guess: dict[str, float] = field(default_factory=dict)
    uic: bool = False
    tol: float = DEFAULT_TOL
    #: When the run begins, and the end of the earlier run that it goes on from.
    began: float = 0.0
    after: FinalState | None = None
    #: Whether every step from `start` on is resolved as if it held a row, and is summed.
    summed: bool = False

    @property
    def shortest(self) -> float:
        return _SETTINGS.resolution * self.stop

    def __post_init__(self) -> None:
        if self.start >= self.stop:
            raise CircuitError(f"the start time, {self.start:g}, is not before the stop time.")
        least, most = _SETTINGS.least_tol, _SETTINGS.most_tol
        if not least <= self.tol <= most:
            raise CircuitError(f"tol must be between {least:g} and {most:g}.")
        if self.step < (limit := _SETTINGS.least_row_spacing * _SETTINGS.resolution) * self.stop:
            raise CircuitError(
                f"too many time steps: the step is below the limit, {limit:g} of the stop time."
            )


def check_nodes(network: Network, plan: Plan) -> None:
    for node, voltage in (plan.guess | plan.initial).items():
        if node not in network.nodes or (node == GROUND and voltage):
            raise CircuitError(f"an initial voltage is given for {node}, which is not a free node.")


def sample_times(plan: Plan) -> Array:
    return np.linspace(plan.start, plan.stop, _SETTINGS.source_samples)


def expect_sources(network: Network, times: Array) -> None:
    network.expect(network.drive(times[:: 1 + len(times) // _SETTINGS.source_samples]))


def reported_times(plan: Plan, columns: int) -> Array:
    intervals = (plan.stop - plan.start) / plan.step
    _limits.require(intervals, _limits.POINTS, "time steps", " Use a longer step.")
    _limits.require(intervals * columns, _limits.VALUES, "values in the result")
    times = plan.start + plan.step * np.arange(
        max(1, math.ceil(intervals - _SETTINGS.last_row_gap))
    )
    # Rounded, so that three steps of 0.1 read as 0.3.
    decimals = _SETTINGS.time_digits - math.floor(math.log10(plan.stop))
    return np.append(
        times.round(decimals) if 0 < decimals <= _SETTINGS.exact_power else times, plan.stop
    )


def step_range(network: Network, plan: Plan, fewest_steps: int) -> tuple[float, float]:
    """The shortest step and the longest."""
    longest = longest_step(network, plan, fewest_steps)
    advice = " A source's frequency or the largest step asks for them."
    _limits.require((plan.stop - plan.began) / longest, _limits.STEPS, "time steps", advice)
    return plan.shortest, longest


def longest_step(network: Network, plan: Plan, fewest_steps: int) -> float:
    longest = min(plan.max_step, (plan.stop - plan.began) / fewest_steps)
    for waveform in network.varying.values():
        # Nothing is known about a function, except that the user chose the step with it in mind.
        known = not isinstance(waveform, Function)
        longest = min(longest, waveform._longest_step() if known else plan.step)
    return longest


def corners_of(network: Network, plan: Plan) -> Array:
    """When the run begins, and the times before its end at which a source jumps or turns."""
    corners, stop, shortest = np.array([plan.began]), plan.stop, plan.shortest
    for k, waveform in network.varying.items():
        try:
            corners = np.union1d(corners, waveform._corners(stop))
            _limits.require(len(corners), _limits.CORNERS, "corners of sources")
        except CircuitError as error:
            name = network.names(network.sources)[k]
            raise CircuitError(f"{name}: {error}", [name]) from None
    corners = corners[(corners >= plan.began) & (corners < stop - shortest)]
    return corners[np.diff(corners, prepend=-np.inf) > shortest]
