"""Wardrop equilibrium on a synthetic city: a street grid with arterials and zone connectors.

Flows are by origin. Delays follow the Bureau of Public Roads: t0 (1 + 0.15 (flow / capacity)^4).
With `junctions`, each link is also delayed by the other links into its node. That interaction is
asymmetric, so there is no optimisation twin.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import mvi_cvx as mvi

#: Ways to write the link totals: as a variable tied to the flows by origin, or as an expression.
SPELLINGS = ("variable", "matrix", "sum")


@dataclass
class City:
    tail: np.ndarray
    head: np.ndarray
    free_time: np.ndarray  #: In minutes.
    capacity: np.ndarray  #: In vehicles per hour.
    origins: np.ndarray
    trips: np.ndarray  #: From each origin (columns) to each node (rows).
    #: The load that delays each link is this matrix times the link totals.
    interaction: sp.csr_array

    def delay(self, flow, multiply=np.multiply):
        load = (self.interaction @ flow) / self.capacity
        return self.free_time + multiply(0.15 * self.free_time, load**4)

    def _routing(self):
        """(the flows by origin, their conservation at each node)."""
        nodes, links = len(self.trips), np.arange(self.tail.size)
        entries = np.repeat([1.0, -1.0], links.size)
        places = np.append(self.tail, self.head), np.tile(links, 2)
        supply = -self.trips.copy()
        supply[self.origins, np.arange(self.origins.size)] = self.trips.sum(axis=0)
        routed = cp.Variable((links.size, self.origins.size), nonneg=True)
        return routed, sp.csr_array((entries, places), (nodes, links.size)) @ routed == supply

    def problem(self, spelling="variable"):
        """(the equilibrium, the expression of its link totals)."""
        routed, conservation = self._routing()
        links, origins = routed.shape
        if spelling == "variable":
            flow = cp.Variable(links)
            limits = [flow == cp.sum(routed, axis=1), conservation]
            return mvi.Problem(flow, self.delay(flow, cp.multiply), constraints=limits), flow
        flow = cp.sum(routed, axis=1) if spelling == "sum" else routed @ np.ones(origins)
        T = cp.outer(self.delay(flow, cp.multiply), np.ones(origins))
        return mvi.Problem(routed, T, constraints=[conservation]), flow

    def twin(self):
        """(Beckmann's program, its link totals). It holds only without junction delays."""
        routed, conservation = self._routing()
        flow = cp.Variable(self.tail.size)
        congestion = (0.03 * self.free_time * self.capacity) @ cp.power(flow / self.capacity, 5)
        limits = [flow == cp.sum(routed, axis=1), conservation]
        return cp.Problem(cp.Minimize(self.free_time @ flow + congestion), limits), flow

    def relative_gap(self, flow):
        """|total travel time / total time on shortest paths - 1|, by Dijkstra's algorithm."""
        times, nodes = self.delay(np.maximum(flow, 0.0)), len(self.trips)
        graph = sp.csr_array((times, (self.tail, self.head)), (nodes, nodes))
        shortest = (self.trips.T * dijkstra(graph, indices=self.origins)).sum()
        return abs(times @ flow / shortest - 1)


def city(side, zones, junctions=False, seed=0):
    """A grid of side x side crossings, a fifth of whose minor streets are one-way."""
    rng, grid = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    a = np.append(grid[:, :-1], grid.T[:, :-1])
    b = np.append(grid[:, 1:], grid.T[:, 1:])
    street = np.repeat(np.arange(2 * side), side - 1)
    arterial = (street % side % 4 == 0) | (street % side == side - 1)
    two_way = arterial | (rng.random(2 * side) > 0.2)[street]
    centroids, gates = grid.size + np.arange(zones), rng.choice(grid.size, zones, replace=False)
    tail = np.concatenate([a, b[two_way], centroids, gates])
    head = np.concatenate([b, a[two_way], gates, centroids])
    arterial, roads = np.append(arterial, arterial[two_way]), a.size + two_way.sum()
    free_time = np.append(rng.uniform(0.5, 2, roads) / (1 + arterial), np.ones(2 * zones))
    capacity = np.append(np.where(arterial, 5_400.0, 1_800.0), np.full(2 * zones, 12_600.0))
    population = rng.lognormal(0, 1, zones)
    demand = np.outer(population, population) * rng.lognormal(0, 1, (zones, zones))
    np.fill_diagonal(demand, 0)
    trips = np.zeros((grid.size + zones, zones))
    trips[centroids] = demand * (4_000 * side / demand.sum())
    interaction = sp.eye_array(tail.size, format="csr")
    if junctions:
        into = sp.csr_array((np.ones(head.size), (np.arange(head.size), head)))
        crossing = (into @ into.T - interaction).tocsr()
        crossing.data *= rng.uniform(0, 0.2, crossing.nnz)
        interaction = interaction + crossing
    return City(tail, head, free_time, capacity, centroids, trips, interaction)
