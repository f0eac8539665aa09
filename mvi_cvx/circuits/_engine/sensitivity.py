"""The derivative of an operating point in a parameter p, by the implicit function theorem.

While no valve or switch changes, the unknowns obey F(x, p) = 0, so dx/dp = -F_x⁻¹ F_p. F_x is the
matrix of Newton's method. F_p comes from differences of the equations' coefficients, most of which
are linear in p, and not from differences of solutions.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import SensitivityError
from mvi_cvx._types import Array, Indices, Matrix
from mvi_cvx.circuits._engine import static
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.network import SOURCE_ROUNDING, Network
from mvi_cvx.circuits._engine.pivoting import Point
from mvi_cvx.circuits._engine.tableau import System
from mvi_cvx.circuits._errors import CircuitError, listing


@dataclass(frozen=True)
class _Settings:
    #: A difference moves the circuit's numbers by this fraction, or by this much if they are zero.
    relative_step: float = 1e-5
    #: A step serves if it is within this factor of that.
    step_range: float = 10.0
    #: The step is rescaled at most this many times, each by at most `most_rescaling`.
    rescalings: int = 6
    most_rescaling: float = 1e4
    #: The two sides of a kink have one derivative if they differ by less than this fraction.
    same_slope: float = 1e-6


_SETTINGS = _Settings()
# Offsets in steps and their weights: central, then one-sided. Each is of order 2.
_STENCILS = ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})


class _Circuit:
    """The DC equations at one value of the parameter."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.search, self.equations = static.dc_equations(network)

    def terms(self, point: Point) -> tuple[Matrix, Array]:
        """The terms of F(x) = matrix @ x - right."""
        laws, tableau, setting = self.network.laws, self.search.tableau, self.setting(point)
        drive, y = self.equations.drive[None], laws.tangent(point.u).y
        right = tableau.forcing(setting, static.NO_STATE[None], drive, y)[0, 0]
        return tableau.matrix(0.0, setting, 0 * laws.reference), right

    def setting(self, point: Point) -> Setting:
        return self.search.modes.setting(point.setting.mode)

    def reported(self, point: Point, x: Array) -> Array:
        x = x[None].copy()
        static.discharge_islands(self.network, self.setting(point).structure, x)
        return self.network.reported @ x[0]

    def has_layout_of(self, other: "_Circuit") -> bool:
        ours, theirs = self.network, other.network
        return ours.size == theirs.size and np.array_equal(ours.kind, theirs.kind)


def step_for(numbers: Callable[[float], Array], value: float) -> float:
    """A change of the parameter that moves `numbers(change)` by the relative step.

    The parameter's own size does not tell, as it may be 0 in R (1 + αp).
    """
    settings, base = _SETTINGS, numbers(0.0)
    step = first = settings.relative_step * (abs(value) or 1.0)
    for _ in range(settings.rescalings):
        change = np.nan_to_num(np.abs(numbers(step) - base))
        moved = (change / np.where(base, np.abs(base), 1.0)).max(initial=0.0)
        if 1 / settings.step_range < moved / settings.relative_step < settings.step_range:
            return step
        factor = settings.relative_step / moved if moved else settings.most_rescaling
        step *= min(factor, settings.most_rescaling)
    return first


def differentiate(
    network_at: Callable[[float], Network], step: float, guess: dict[str, float], columns: Indices
) -> Array:
    """The derivatives of the reported `columns`. `network_at(change)` has the parameter moved."""
    circuits: dict[int, _Circuit] = {0: _Circuit(network_at(0.0))}

    def has(offset: int) -> bool:
        if offset not in circuits:
            with suppress(CircuitError):
                circuits[offset] = _Circuit(network_at(offset * step))
        return offset in circuits

    def beside(offset: float) -> Array:
        return differentiate(lambda change: network_at(offset + change), step / 2, guess, columns)

    base = circuits[0]
    for stencil in _STENCILS:
        if all(has(k) and circuits[k].has_layout_of(base) for k in stencil):
            weighted = [(weight / step, circuits[k]) for k, weight in stencil.items()]
            sides = [circuits[k] for k in stencil if abs(k) == 1]
            return _on_both_sides(base, weighted, sides, guess, columns)
    # A series resistance of zero, for one, adds a node as it rises. Take the limit from that side.
    for side in (1, -1):
        if has(side) and has(2 * side) and circuits[side].has_layout_of(circuits[2 * side]):
            return 2 * beside(side * step) - beside(2 * side * step)
    raise SensitivityError("The circuit is not valid on either side of this value.")


def _on_both_sides(
    base: _Circuit,
    weighted: list[tuple[float, _Circuit]],
    sides: list[_Circuit],
    guess: dict[str, float],
    columns: Indices,
) -> Array:
    """At a tie, the derivative in the mode that holds on each side. These must agree."""
    search, network = base.search, base.network
    point = search.solve(base.equations, static.guessed(search, base.equations.drive, guess))
    setting, x = point.setting, point.x
    amperes = np.abs(x[network.node_count :]).max() * SOURCE_ROUNDING
    rounding = np.where(setting.in_volts, setting.voltage_rounding(x), amperes)
    tied = np.abs(setting.guards(x)) <= rounding
    if not (tied.any() or setting.sets_aside):
        return _slopes(base, weighted, point)[columns]
    slopes, changed = [], np.zeros(len(tied), bool)
    for side in sides:
        try:
            mode = side.search.solve(side.equations, point._replace(setting=side.setting(point)))
        except CircuitError as error:
            raise SensitivityError(f"Beside this value there is no solution: {error}") from None
        changed |= mode.setting.mode != setting.mode
        there = search.modes.setting(np.where(tied, mode.setting.mode, setting.mode))
        slopes.append(_slopes(base, weighted, point._replace(setting=there)))
    kinds = np.array([name[0] for name in network.columns])
    largest = {kind: np.abs(slopes)[:, kinds == kind].max(initial=0.0) for kind in "vi"}
    allowed = _SETTINGS.same_slope * np.array([largest[kind] for kind in kinds])
    jumps = (changed & tied)[len(network.valves) :].any()
    if jumps or (np.abs(slopes[0] - slopes[-1]) > allowed)[columns].any():
        names = network.names(np.r_[network.valves, network.switches][changed & tied])
        raise SensitivityError(
            f"The operating point is at a kink, as {listing(names)} is about to switch, and has no "
            "derivative in this parameter. Use sweep to see each side."
        )
    return slopes[0][columns]


def _slopes(base: _Circuit, weighted: list[tuple[float, _Circuit]], point: Point) -> Array:
    # Differences from the base are exactly zero wherever the parameter does not enter.
    (matrix, right), reported = base.terms(point), base.reported(point, point.x)
    forcing, direct = np.zeros_like(right), np.zeros_like(reported)
    for weight, circuit in weighted:
        moved_matrix, moved_right = circuit.terms(point)
        forcing += weight * (moved_right - right - (moved_matrix - matrix) @ point.x)
        direct += weight * (circuit.reported(point, point.x) - reported)
    slopes = base.network.laws.tangent(point.u).slopes
    try:
        solution = System(base.search.tableau, 0.0, point.setting, slopes).solve(
            forcing[None, None]
        )
    except np.linalg.LinAlgError:
        raise SensitivityError("The circuit's equations are singular at this point.") from None
    return base.reported(point, solution.x[0, 0]) + direct
