"""An operating point or a backward Euler step as a mixed variational inequality.

With A the incidence matrix, v the potentials and i the currents, it is

    0 = A i + (the known currents, and the smooth laws' along their tangents)
    0 ∈ -Aᵀv + Z i + e + ∂φ(i)

where Z holds the resistances and what the step makes of capacitors and inductors, e the sources
and the past, and φ the valves' sign constraints. The part in A is skew and the rest is monotone.
Controlled sources and transistors add terms to Z and to the first row that need not be.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._problem import Problem
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.devices.laws import Tangent
from mvi_cvx.circuits._engine.modes import Modes
from mvi_cvx.circuits._engine.tableau import Tableau

# Only the conducting set is wanted, which shows long before this many iterations.
_ITERATIONS = 300


def solve_inequality(
    tableau: Tableau,
    modes: Modes,
    closed: Mask,
    step: tuple[float, Array, Array],
    tangent: Tangent,
) -> tuple[Array, bool]:
    """The unknowns for a step's length, state and source values, and whether they solve it."""
    network, (h, state, drive) = tableau.network, step
    nodes = network.node_count
    # A conducting valve's row is the quantity that is complementary to its current.
    setting = modes.setting(np.r_[np.ones(modes.valve_count), closed].astype(np.int8))
    matrix = tableau.matrix(h, setting, tangent.slopes)
    right = tableau.forcing(setting, state[None], drive[None], tableau.intercepts(tangent))[0, 0]

    a, b, _ = setting.rows
    known = (a == 0) & (b == 1)
    # Each remaining branch's row is scaled so that it starts with -u.
    of_voltage = a.copy()
    if modes.dynamic:
        inductance = network.value[network.stores]
        of_voltage[network.stores] = np.where(network.is_capacitor, 1.0, -h / inductance)
    of_voltage[known | (network.kind == Kind.CONTROLLED_CURRENT)] = -1.0
    weights = np.r_[np.ones(nodes), -1 / of_voltage]
    sensed = np.isin(nodes + np.arange(len(a)), network.controls.indices)
    given = nodes + np.flatnonzero(known & ~sensed)
    free = np.setdiff1d(np.arange(1, network.size), given)
    rows, through = sp.diags_array(weights[free]) @ matrix[free], matrix[given][:, free]
    reduced = sp.csr_array(rows[:, free] - rows[:, given] @ through)
    constant = rows[:, given] @ right[given] - weights[free] * right[free]

    x = np.zeros(network.size)
    unknown = cp.Variable(len(free))
    signs = [unknown[np.searchsorted(free, nodes + network.valves)] >= 0]
    problem = Problem(
        unknown, lambda z: reduced @ z + constant, None, signs, jacobian=lambda z: reduced
    )
    with quietly():
        result = problem.solve(max_iter=_ITERATIONS)
    if result.status == "stopped":
        raise KeyboardInterrupt
    x[free] = result.x
    x[given] = right[given] - through @ x[free]
    return x, result.solved
