"""A step of the circuit as a mixed variational inequality.

With A the incidence matrix, v the potentials and i the currents, a stage is

    0 = A i + (the known currents, and the junctions' along a tangent to their law)
    0 ∈ -Aᵀv + Z i + e + ∂φ(i)

where Z holds the resistances and what the scheme makes of capacitors and inductors, e the sources
and the past, and φ the valves' sign constraints and the users' potentials. The part in A is skew
and the rest is monotone. A potential of the voltage w adds the row `0 ∈ -i + ∂φ(w)`.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import mvi_cvx as mvi
from mvi_cvx._quiet import quietly
from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.junctions import Tangent
from mvi_cvx.circuits._engine.network import Kind, Network
from mvi_cvx.circuits._engine.schemes import Scheme
from mvi_cvx.circuits._engine.topology import Structure

_ITERATIONS = 300


class Inequality:
    """One `Problem`, compiled once, for all steps of a scheme."""

    def __init__(self, network: Network, structure: Structure, scheme: Scheme) -> None:
        self._network, self._scheme = network, scheme
        nodes, stages = network.node_count, scheme.stages
        branches = np.arange(network.branch_count)
        free = np.setdiff1d(branches, np.r_[structure.open, network.junctions])
        self._kept = np.r_[1:nodes, nodes + free]
        by_voltage = network.devices[[d.of_voltage for d in network.owners(network.devices)]]
        self._width = len(self._kept) + len(by_voltage)
        self._weights = np.repeat(scheme.weights, self._width)

        def diagonal(*kinds: Kind, power: int = 1) -> Any:
            chosen = np.isin(network.kind[free], kinds)
            values = np.zeros(self._width)
            values[nodes - 1 + np.flatnonzero(chosen)] = network.value[free[chosen]] ** power
            return sp.diags_array(values)

        def padded(rows: Any) -> Any:
            return sp.vstack([rows, sp.coo_array((self._width - rows.shape[0], rows.shape[1]))])

        place = nodes - 1 + np.searchsorted(free, branches)
        identity = sp.eye_array(self._width, format="csr")
        upper = padded(network.incidence(free)[1:]) @ identity[place[free]]
        upper += identity[place[by_voltage]].T @ identity[len(self._kept) :]
        stage = upper - upper.T + diagonal(Kind.RESISTOR, Kind.VALVE)
        self._inverse = np.linalg.inv(scheme.matrix)
        self._static = sp.kron(sp.eye_array(stages), stage, format="csr")
        self._elastance = sp.kron(scheme.matrix, diagonal(Kind.CAPACITOR, power=-1), format="csr")
        self._inductance = sp.kron(self._inverse, diagonal(Kind.INDUCTOR), format="csr")
        at_junctions = padded(network.incidence(network.junctions)[1:])
        self._junctions = sp.kron(sp.eye_array(stages), at_junctions, format="csr")
        self._free, self._open = free, structure.open
        self._injection = network.incidence(structure.open)[1:]

        arguments = place.copy()
        arguments[by_voltage] = len(self._kept) + np.arange(len(by_voltage))
        self._problem = self._declare(arguments)

    def _declare(self, arguments: Any) -> Any:
        network, scheme = self._network, self._scheme
        x = cp.Variable(scheme.stages * self._width)
        starts = self._width * np.arange(scheme.stages)
        valves = np.add.outer(starts, arguments[network.valves]).ravel()
        constraints = [x[valves] >= 0] if len(valves) else []
        potentials = []
        for start, weight in zip(starts, scheme.weights, strict=True):
            for branch, device in zip(
                network.devices, network.owners(network.devices), strict=True
            ):
                potential, limits = device.law(x[int(start + arguments[branch])])
                potentials.append(weight * cp.sum(potential))
                constraints += limits
        g = sum(potentials) if potentials else None
        return mvi.Problem(x, self._operator, g, constraints, jacobian=self._jacobian)

    def _operator(self, x: Array) -> Array:
        return self._matrix @ x + self._constant

    def _jacobian(self, x: Array) -> Any:
        return self._matrix

    def solve(self, h: float, state: Array, drive: Array, tangent: Tangent) -> tuple[Array, bool]:
        """The network's unknowns by stage, and whether they solve it."""
        network, stages = self._network, self._scheme.stages
        nodes = network.node_count
        given = np.tile(network.drop, (stages, 1))
        given[:, network.sources] = drive
        matrix = self._static
        if self._scheme.dynamic:
            matrix = matrix + h * self._elastance + self._inductance / h
            reactance = np.outer(self._inverse.sum(axis=1), network.value[network.stores]) / h
            given[:, network.stores] = np.where(network.is_capacitor, 1.0, -reactance) * state
        constant = np.zeros((stages, self._width))
        constant[:, : nodes - 1] = (self._injection @ given[:, self._open].T).T
        constant[:, nodes - 1 : len(self._kept)] = given[:, self._free]
        if len(network.junctions):
            matrix = matrix + (self._junctions * tangent.slope.ravel()) @ self._junctions.T
            constant += (self._junctions @ tangent.at(0.0).ravel()).reshape(stages, -1)
        self._matrix = sp.csr_array(matrix * self._weights[:, None])
        self._constant = self._weights * constant.ravel()

        answer, solved = self._run()
        x = np.zeros((stages, network.size))
        x[:, self._kept] = answer.reshape(stages, -1)[:, : len(self._kept)]
        x[:, nodes + self._open] = given[:, self._open]
        x[:, nodes + network.junctions] = tangent.at(network.voltages(x, network.junctions))
        return x, solved

    def _run(self) -> tuple[Array, bool]:
        with quietly():
            result = self._problem.solve(max_iter=_ITERATIONS)
        if result.status == "stopped":
            raise KeyboardInterrupt
        return result.x, result.solved
