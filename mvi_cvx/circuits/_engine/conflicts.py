"""Why a circuit has no solution: a loop whose voltages, or a cut whose currents, cannot add up."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.network import SOURCE_ROUNDING, Network
from mvi_cvx.circuits._engine.topology import Structure, describe_nodes
from mvi_cvx.circuits._errors import CircuitError, listing

# A vertex has each node in the cut or out of it, at 1 or 0.
_INSIDE = 0.5
# The tightest that HiGHS takes, so that a small excess is seen.
_OPTIONS = {"dual_feasibility_tolerance": 1e-10}
# A vertex gives each arc of a loop an equal share of 1, so that anything less is rounding.
_LEAST_SHARE = 1e-9


def refuse_conflicts(network: Network, structure: Structure, drive: Array) -> None:
    """Raise if no currents and potentials fit the source values in some row of `drive`."""
    for values in drive:
        given = network.level.copy()
        given[network.sources] = values
        try:
            _refuse_loop(network, structure, given)
            _refuse_cut(network, structure, given)
        except CircuitError as error:
            if set(error.elements).isdisjoint(network.own_laws):
                raise
            # The branches of a user's law mean nothing to the user.
            raise unsolved(network, error.elements) from None


def unsolved(network: Network, involved: Iterable[str] = ()) -> CircuitError:
    """The error for a failure that no conflict of built-in elements explains."""
    involved = set(involved)
    suspects = [name for name in network.own_laws if name in involved or not involved]
    hint = f" Check that {listing(suspects)} can take what the sources force." * bool(suspects)
    negative = network.names(np.flatnonzero((network.kind == Kind.RESISTOR) & (network.value < 0)))
    if negative and not involved:
        hint += f" The negative resistance of {listing(negative)} may cancel another."
        suspects += negative
    elif network.coupled and not involved:
        hint += (
            " Check that no controlled source, transformer or transistor is shorted or left without"
            " a load, and that each op-amp has rails or negative feedback."
        )
    return CircuitError(f"no solution was found.{hint}", suspects)


def _refuse_loop(network: Network, structure: Structure, given: Array) -> None:
    """Look for a circulation without resistance that gains energy. A vertex is a single loop."""
    if not (len(structure.redundant) or structure.valves_close_loops):
        return
    arcs = np.r_[structure.rigid, structure.rigid, structure.rigid_valves]
    direction = np.ones(len(arcs))
    direction[: len(structure.rigid)] = -1
    cost = direction * given[arcs]
    scale = np.abs(cost).max()
    if scale == 0:
        return
    circulation = linprog(
        cost / scale,
        A_ub=np.ones((1, len(arcs))),
        b_ub=[1.0],
        A_eq=network.incidence(arcs) * direction,
        b_eq=np.zeros(network.node_count),
        method="highs-ds",
        options=_OPTIONS,
    ).x
    used = circulation > _LEAST_SHARE
    excess = -cost[used].sum()
    if excess <= SOURCE_ROUNDING * max(scale, network.volts):
        return
    loop = np.sort(arcs[used])
    diodes = loop[network.kind[loop] == Kind.VALVE]
    sources = loop[network.kind[loop] == Kind.VOLTAGE]
    if len(diodes):
        verb = "is" if len(sources) == 1 else "are"
        cause = (
            f"{listing(network.names(sources))} {verb} shorted by the ideal diode "
            f"{listing(network.names(diodes))}: the loop {listing(network.names(loop))}"
        )
    else:
        cause = f"voltage sources conflict: the loop {listing(network.names(loop))}"
    note = " An inductor is a short at DC." if Kind.INDUCTOR in network.kind[loop] else ""
    note += " A closed ideal switch is a short." * (Kind.SWITCH in network.kind[loop])
    raise CircuitError(
        f"{cause} has {excess:.4g} V left over and no resistance.{note}", network.names(loop)
    )


def _refuse_cut(network: Network, structure: Structure, given: Array) -> None:
    """Look for a set of nodes into which sources force a current that no valve lets out."""
    cluster = np.unique(structure.clusters, return_inverse=True)[1]
    merge = sp.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
    sources = network.of(Kind.CURRENT)
    inflow = -merge @ (network.incidence(sources) @ given[sources])
    scale = np.abs(inflow).max()
    if scale <= SOURCE_ROUNDING * network.amperes:
        return
    membership = linprog(
        -inflow / scale,
        A_ub=(merge @ network.incidence(network.valves)).T,
        b_ub=np.zeros(len(network.valves)),
        bounds=(0, 1),
        method="highs-ds",
        options=_OPTIONS,
    ).x
    excess = inflow[membership > _INSIDE].sum()
    if excess <= SOURCE_ROUNDING * max(scale, network.amperes):
        return
    inside = (membership > _INSIDE)[cluster]
    inside = inside != inside[0]
    cut = np.flatnonzero(inside[network.tail] != inside[network.head])
    forcing = network.kind[cut] == Kind.CURRENT
    note = " A capacitor is open at DC." if Kind.CAPACITOR in network.kind[cut] else ""
    raise CircuitError(
        f"the current of {listing(network.names(cut[forcing]))} has no path: {excess:.4g} A at "
        f"{describe_nodes(network, inside)} is blocked by "
        f"{listing(network.names(cut[~forcing]))}.{note}",
        network.names(np.r_[cut[forcing], cut[~forcing]]),
    )
