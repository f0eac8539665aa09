"""Operating points and DC sweeps."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND, OpAmp, VoltageSource
from mvi_cvx.circuits._engine import memory
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.linear import Factors
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.restart import FinalState
from mvi_cvx.circuits._engine.schemes import DC
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.topology import CONDUCTING, Forest, Structure
from mvi_cvx.circuits._errors import CircuitError, listing
from mvi_cvx.circuits._traces import Statistics, Traces
from mvi_cvx.circuits._waveforms import Constant

NO_STATE = np.empty(0)
# A mode is tried on twice as many points as it last held for, within these bounds.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 512


def sweep(
    network: Network,
    swept: Sequence[tuple[str, Any]],
    guess: dict[str, float],
    title: str,
    progress: bool,
) -> Traces:
    """Operating points over the values of the `swept` sources, of which the first runs fastest."""
    names = [str(name).strip().lower() for name, _ in swept]
    columns = _source_columns(network, names)
    grid = _grid(swept, len(network.columns))
    levels = _dc_levels(network)

    def drive(rows: Array) -> Array:
        values = np.tile(levels, (len(rows), 1))
        values[:, columns] = rows[:, : len(columns)]
        return values

    def where(row: Array) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(names, row, strict=False))

    network.expect(drive(np.abs(grid).max(axis=0, keepdims=True)))
    with memory.guarded(), ProgressBar("DC sweep", progress) as bar, np.errstate(all="ignore"):
        table = memory.table(grid, network)
        fill(network, table, drive, guess, where, bar.update)
    return Traces([*names, *network.columns], table, len(names), title)


def traces_of(network: Network, point: Point, title: str) -> Traces:
    """The result for one operating point."""
    discharge_islands(network, point.setting.structure, point.x[None])
    traces = Traces(network.columns, network.table(np.empty((1, 0)), point.x[None]), 0, title)
    traces._statistics = Statistics([], np.empty(0), *network.by_element(network.powers(point.x)))
    traces._final = FinalState.of(network, 0.0, point, point.x)
    return traces


def dc_equations(network: Network) -> tuple[Search, Equations]:
    drive = _dc_levels(network)
    network.expect(drive[None])
    return Search(network, DC), Equations(0.0, NO_STATE, drive)


def _dc_levels(network: Network) -> Array:
    """The sources' values at an operating point."""
    sources = network.owners(network.sources)
    return np.array([float(s.waveform(0.0)) if s.dc is None else s.dc for s in sources])


def fill(
    network: Network,
    table: Array,
    drive: Callable[[Array], Array],
    guess: dict[str, float],
    where: Callable[[Array], str],
    report: Callable[[float], None],
) -> Point:
    """Complete each row of `table` with the operating point that its leading columns call for.

    Returns the last.
    """
    search, leading = Search(network, DC), table.shape[1] - len(network.columns)
    most = max(1, min(_MOST_AT_ONCE, memory.BLOCK // network.size))
    point, done, batch = None, 0, 0 if network.laws else most
    modes, x = search.modes, np.empty((0, network.size))
    while done < len(table):
        rows = table[done : done + 1 + batch, :leading]
        values = drive(rows)
        try:
            start = point or guessed(search, values[0], guess)
            equations = Equations(0.0, NO_STATE, values[0])
            point = search.solve(equations, start)
            if done and modes.sharp.any():
                point = search.switched(
                    equations, point, modes.landed(point.setting, x[-1], point.x)
                )
        except CircuitError as error:
            raise CircuitError(f"at {where(rows[0])}, {error}", error.elements) from None
        x = point.x[None].copy()
        if len(values) > 1:
            with suppress(np.linalg.LinAlgError):
                further, right = search.check(0.0, point.setting, NO_STATE[None], values[1:], None)
                if modes.sharp.any():
                    before = np.vstack([x, further[:-1]])
                    right &= ~modes.landed(point.setting, before, further).any(axis=1)
                x = np.vstack([x, further[: len(right) if right.all() else right.argmin()]])
            batch = min(max(2 * len(x), _FEWEST_AT_ONCE), most)
        discharge_islands(network, point.setting.structure, x)
        table[done : done + len(x)] = network.table(rows[: len(x)], x)
        done += len(x)
        report(done / len(table))
    assert point is not None
    return point._replace(x=x[-1])


def operating_point(
    network: Network, drive: Array, held: dict[str, float], guess: dict[str, float]
) -> Point:
    """The solution with a source on each node in `held`, in the unknowns of `network`."""
    for node, voltage in held.items():
        if node not in network.nodes or (node == GROUND and voltage):
            raise CircuitError(f"a voltage is given for {node}, which is not a free node.")
    forest = Forest(network)
    forest.add(network.of(Kind.VOLTAGE, Kind.INDUCTOR, Kind.WINDING, Kind.CONTROLLED_VOLTAGE))
    forest.add(np.flatnonzero((network.kind == Kind.RESISTOR) & (network.value == 0)))
    holds = [
        VoltageSource(f"the initial voltage of {node}", node, GROUND, Constant(voltage))
        for node, voltage in held.items()
        if forest.join(network.nodes[node], 0)  # As in ngspice, the circuit's own sources prevail.
    ]
    larger = network.plus(holds) if holds else network
    drive = np.r_[drive, [held[hold.plus] for hold in holds]]
    search = Search(larger, DC)
    point = search.solve(Equations(0.0, NO_STATE, drive), guessed(search, drive, guess))
    discharge_islands(larger, point.setting.structure, point.x[None])
    return point._replace(x=network.without_extra(larger, point.x))


def guessed(search: Search, drive: Array, guess: dict[str, float]) -> Point | None:
    """Where to start from: the solution with the nodes in `guess` held, if there is one."""
    network = search.network
    for node in guess.keys() - network.nodes.keys():
        raise CircuitError(f"a voltage is guessed for {node}, which is not a node.")
    if not guess:
        return None
    try:
        point = operating_point(network, drive, guess, {})
    except CircuitError:
        return None
    # An op-amp's output cannot be held, but a guess at a rail or beyond it says which valve is on.
    conducting = point.setting.mode[: len(network.valves)] == CONDUCTING
    for k, (valve, owner) in enumerate(
        zip(network.valves, network.owners(network.valves), strict=True)
    ):
        if isinstance(owner, OpAmp) and owner.plus in guess:
            sign = 1 if network.tail[valve] else -1
            conducting[k] = sign * guess[owner.plus] >= network.level[valve]
    rank = search.modes.valves(point.x)[0]
    return point._replace(setting=search.modes.nearest(conducting, rank, point.setting.closed))


def _source_columns(network: Network, names: list[str]) -> list[int]:
    sources = [name.lower() for name in network.names(network.sources)]
    for name in names:
        if name not in sources:
            raise CircuitError(
                f"cannot sweep {name}, which is not an independent source. "
                f"The sources are: {listing(sources) or 'none'}."
            )
    if len(set(names)) < len(names):
        raise CircuitError(f"{names[0]} is swept twice.")
    return [sources.index(name) for name in names]


def _grid(swept: Sequence[tuple[str, Any]], columns: int) -> Array:
    axes = []
    for name, values in swept:
        try:
            axes.append(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            axes.append(np.empty(0))
        if axes[-1].ndim != 1 or not axes[-1].size or not np.isfinite(axes[-1]).all():
            raise CircuitError(f"the values of {name} must be a list of finite numbers.")
    points = np.prod([len(axis) for axis in axes], dtype=float)
    _limits.require(points, _limits.POINTS, "points")
    _limits.require(points * columns, _limits.VALUES, "values in the result")
    return np.column_stack([a.ravel() for a in np.meshgrid(*axes)])


def discharge_islands(network: Network, structure: Structure, x: Array) -> None:
    """Shift the nodes that only capacitors reach, which DC leaves open, to hold no net charge."""
    island = np.unique(structure.islands, return_inverse=True)[1]
    nodes, capacitors = network.node_count, network.of(Kind.CAPACITOR)
    if not island.any():
        return
    members = sp.csr_array((np.ones(nodes), (island, np.arange(nodes))))[1:]
    if (network.controls[:, :nodes] @ members.T).count_nonzero():
        return  # A shift would change what a controlled source does.
    incidence = network.incidence(capacitors)
    charge = members @ (incidence * network.value[capacitors]) @ incidence.T
    try:
        factors = Factors(sp.csc_array(charge @ members.T))
    except np.linalg.LinAlgError:
        return  # An open switch, and no capacitor, is all that reaches some island.
    x[:, :nodes] -= (members.T @ factors.solve((charge @ x[:, :nodes].T).T).T).T
