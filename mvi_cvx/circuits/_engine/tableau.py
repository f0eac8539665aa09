"""A step's linear equations, once it is known which valves and switches conduct.

Every branch keeps its current as an unknown, so that conductances are never added together: beside
a farad over a nanosecond, a gigaohm would be lost to rounding. A stage has Kirchhoff's current law
at each node, and one row for each branch.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array, Mask, Matrix
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.devices.laws import Tangent
from mvi_cvx.circuits._engine.linear import Entries
from mvi_cvx.circuits._engine.modes import NEGLIGIBLE, Setting
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.schemes import Scheme

# An equation must hold to this fraction of its own terms.
_RESIDUAL = 1e-11
# Refinement that has not reached that after so many rounds will not.
_REFINEMENTS = 4
# The largest term counts as at least this, so that underflow in a circuit at rest fails no check.
_LEAST_TERM = 1e-200


class Tableau:
    """What the equations of all steps of one scheme share.

    Each entry is a constant times one of these multipliers: 1, the step length, the conductance
    that ties each node to an anchor, the branches' a, their b, and the laws' slopes by stage.
    """

    def __init__(self, network: Network, scheme: Scheme) -> None:
        self.network, self.scheme = network, scheme
        self.shape = (scheme.stages, network.size)
        one, step, tie, a = range(4)
        b, slope = a + network.branch_count, a + 2 * network.branch_count
        nodes, branches = network.node_count, np.arange(network.branch_count)
        incidence = network.incidence(branches)[1:].tocoo()
        node, branch = incidence.row + 1, incidence.col
        controls, states, rates = (
            matrix.tocoo()
            for matrix in (network.controls, network.states.matrix, network.rates.matrix)
        )
        controlled, stores = network.controlled[controls.row], nodes + network.stores
        acting = scheme.dynamic | (network.kind[controlled] != Kind.WINDING)
        stage: list[tuple[Any, ...]] = [
            (0, 0, 1.0, one),
            (np.arange(1, nodes), np.arange(1, nodes), 1.0, tie),
            (node, nodes + branch, incidence.data, one),
            (nodes + branch, node, incidence.data, a + branch),
            (nodes + branches, nodes + branches, 1.0, b + branches),
            (nodes + controlled, controls.col, -controls.data * acting, one),
        ]
        if scheme.dynamic:
            stage.append((stores[states.row], states.col, states.data, one))
        laws = network.laws
        inputs = network.inputs.matrix[laws.columns].tocoo()
        parts: list[tuple[Any, ...]] = []
        for j, at in enumerate(network.size * np.arange(scheme.stages)):
            own = slope + j * len(laws.rows) + inputs.row
            tangent = (network.law_rows[laws.rows[inputs.row]], inputs.col, -inputs.data, own)
            parts += [(at + row, at + column, *rest) for row, column, *rest in [*stage, tangent]]
            for k in np.flatnonzero(scheme.matrix[j] * scheme.dynamic):
                factor = -scheme.matrix[j, k] * rates.data
                parts.append((at + stores[rates.row], k * network.size + rates.col, factor, step))
        lists = zip(*(np.broadcast_arrays(*map(np.atleast_1d, p)) for p in parts), strict=True)
        self.rows, self._columns, self._constants, self._multipliers = map(np.concatenate, lists)
        self.pattern = Entries(self.rows, self._columns, scheme.stages * network.size)

    def entries(self, h: float, setting: Setting, slopes: Array, tie: float = 0.0) -> Array:
        multipliers = np.concatenate([(1.0, h, tie), *setting.rows[:2], slopes.ravel()])
        return self._constants * multipliers[self._multipliers]

    def matrix(self, h: float, setting: Setting, slopes: Array) -> Matrix:
        return sp.csr_array((self.entries(h, setting, slopes), (self.rows, self._columns)))

    def forcing(
        self, setting: Setting, state: Array, drive: Array, intercepts: Array | float = 0.0
    ) -> Array:
        """Right-hand sides by stage, for rows of states, of source values and of the values of the
        laws' tangents at zero."""
        network = self.network
        right = np.zeros((len(drive), *self.shape))
        right[..., network.node_count :] = setting.rows[2]
        right[..., network.node_count + network.sources] = drive * setting.driven
        right[..., network.law_rows] = intercepts
        if self.scheme.dynamic:
            right[..., network.node_count + network.stores] = state[:, None]
        return right

    def state_forcing(self, changes: Array) -> Array:
        """How the right-hand sides move with rows of `changes` of the state."""
        right = np.zeros((len(changes), *self.shape))
        right[..., self.network.node_count + self.network.stores] = changes[:, None]
        return right

    def intercepts(self, tangent: Tangent) -> Array:
        return tangent.y - self.network.laws.change(tangent.slopes, tangent.u)


class Solution(NamedTuple):
    """Unknowns by step, stage and index, and how well they solve their equations."""

    x: Array
    residual: Array
    terms: Array
    accurate: Mask


class System:
    """The factored equations for one step length, one mode, and given slopes of the laws.

    Raises `LinAlgError` if they are singular.
    """

    def __init__(
        self, tableau: Tableau, h: float, setting: Setting, slopes: Array, tie: float = 0.0
    ) -> None:
        self.setting = setting
        entries = tableau.entries(h, setting, slopes, tie)
        self._scale = 1 / tableau.pattern.row_maxima(entries)
        self._factors = tableau.pattern.factor(entries * self._scale[tableau.rows])

    def solve(self, forcing: Array) -> Solution:
        right = forcing.reshape(len(forcing), -1) * self._scale
        factors = self._factors
        x = factors.estimate(right)
        residual = right - factors.times(x)
        for correct in (factors.estimate, *[factors.solve] * _REFINEMENTS):
            x += correct(residual)
            residual = right - factors.times(x)
            terms = factors.terms(x)
            # Where an equation's own terms are all about zero, the circuit's largest set the scale.
            allowed = _RESIDUAL * terms + NEGLIGIBLE * terms.max(
                1, keepdims=True, initial=_LEAST_TERM
            )
            accurate = (np.abs(residual) <= allowed).all(axis=1)
            if accurate.all():
                break
        return Solution(x.reshape(forcing.shape), residual, terms, accurate)

    def uncertainty(self, solution: Solution) -> Array:
        """How far rounding may have moved each unknown."""
        bound = self._factors.uncertainty(solution.residual, solution.terms)
        return bound.reshape(solution.x.shape)

    def broken(self, solution: Solution) -> Mask:
        """Where a valve or a switch breaks its law by more than rounding explains."""
        guards = self.setting.guards(solution.x)
        if not (guards > 0).any():
            return guards > 0
        return guards > self.setting.rounding(solution.x, self.uncertainty(solution))

    def consistent(self, solution: Solution, drive: Array) -> Mask:
        """For each step, whether its equations hold, and those that were set aside too."""
        if not self.setting.sets_aside:
            return solution.accurate
        holds = self.setting.consistent(solution.x, self.uncertainty(solution), drive)
        return solution.accurate & holds.all(axis=1)
