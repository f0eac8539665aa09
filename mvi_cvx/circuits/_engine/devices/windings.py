"""Coupled inductors, as independent inductances seen through ideal transformers.

With the inductance matrix L = T D Tᵀ, the states are Tᵀ i and their flows T⁻¹ u. For two windings
D holds the magnetising and the leakage inductance, so that a coupling of 1 is no special case.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import Coupling, Element, Inductor
from mvi_cvx.circuits._engine.devices.graph import Graph, Kind, across
from mvi_cvx.circuits._errors import CircuitError, listing

# A leakage below this part of a winding's inductance is the rounding of a coupling of 1.
_NO_LEAKAGE = LINEAR_SOLVE


def couple_inductors(graph: Graph, elements: Sequence[Element]) -> None:
    couplings = [element for element in elements if isinstance(element, Coupling)]
    inductors = {e.name.lower(): e for e in elements if isinstance(e, Inductor)}
    pairs: dict[frozenset[str], Coupling] = {}
    for k in couplings:
        for name in {k.first, k.second} - inductors.keys():
            raise CircuitError(f"{k.name}: there is no inductor {name}.", [k.name])
        if (other := pairs.setdefault(frozenset([k.first, k.second]), k)) is not k:
            raise CircuitError(f"{k.name}: {other.name} couples these inductors already.", [k.name])
    couplings = [k for k in couplings if inductors[k.first].value and inductors[k.second].value]
    if not couplings:
        return
    index = {name: j for j, name in enumerate(inductors)}
    ends = np.array([(index[k.first], index[k.second]) for k in couplings]).T
    matrix = sp.csr_array(([k.coupling for k in couplings], ends), shape=(len(index),) * 2)
    matrix = matrix + matrix.T + sp.eye_array(len(index))
    group = connected_components(matrix != 0, directed=False)[1]
    branches = np.array([~graph.currents[name][0][0] for name in inductors])
    for label in np.flatnonzero(np.bincount(group) > 1):
        members = np.flatnonzero(group == label)
        factors = _factored(matrix[members][:, members].toarray())
        if factors is None:
            names = [k.name for k in couplings if group[index[k.first]] == label]
            raise CircuitError(
                f"the couplings {listing(names)} cannot hold together: some currents would store "
                "negative energy. Couple every pair of windings on one core.",
                names,
            )
        _rewrite(graph, branches[members].tolist(), *factors)


def _factored(matrix: Array) -> tuple[Array, Array] | None:
    """T and the diagonal of D, or None if the matrix is not positive semidefinite."""
    turns, own = np.eye(len(matrix)), np.zeros(len(matrix))
    for j in range(len(matrix)):
        if matrix[j, j] > _NO_LEAKAGE:
            own[j], turns[j:, j] = matrix[j, j], matrix[j:, j] / matrix[j, j]
            matrix = matrix - own[j] * np.outer(turns[:, j], turns[:, j])
        elif matrix[j, j] < -_NO_LEAKAGE or (matrix[j:, j] ** 2).max() > _NO_LEAKAGE:
            return None
    return turns, own


def _rewrite(graph: Graph, members: list[int], turns: Array, own: Array) -> None:
    branches = [graph.branches[k] for k in members]
    root = np.sqrt([branch.value for branch in branches])
    turns = turns * root[:, None] / root
    inverse = np.linalg.inv(turns)
    for j, (k, branch) in enumerate(zip(members, branches, strict=True)):
        induced = [
            term
            for other, gain in zip(branches[:j], inverse[j], strict=False)
            for term in across(other.tail, other.head, gain)
        ]
        if own[j]:
            graph.branches[k] = branch._replace(value=own[j] * branch.value)
            graph.states[k] = [
                (~other, gain) for other, gain in zip(members, turns[:, j], strict=True)
            ]
            graph.flows[k] = across(branch.tail, branch.head) + induced
        else:
            graph.branches[k] = branch._replace(kind=Kind.WINDING, value=0.0)
            graph.terms[k] = [(unknown, -gain) for unknown, gain in induced]
