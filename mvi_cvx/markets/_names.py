"""What messages call the unknowns and the constraints of a market."""

import cvxpy as cp

from mvi_cvx._cvxpy.text import describe
from mvi_cvx.markets._network import Network


class MarketNames:
    no_solution = (
        "a firm's profit may rise without end. Check its cost and the demand, and whether a "
        "capacity was left out; one that your model lacks makes another market"
    )

    def __init__(self, network: Network) -> None:
        self._network = network

    def entry(self, index: int) -> str:
        network = self._network
        if index < len(network.routes):
            firm, region = network.routes[index]
            return f"the sales of {firm!r}" + f" in {region!r}" * (len(network.demands) > 1)
        index -= len(network.routes)
        if network.is_lifted(network.totals):
            if index < len(network.demands):
                return f"the quantity in {list(network.demands)[index]!r}"
            index -= len(network.demands)
        return f"the output of {network.firms[index].name!r}"

    def constraint(self, constraint: cp.Constraint) -> str:
        network, regions = self._network, list(self._network.demands)
        for cap, sides in zip(network.caps, network.cap_sides, strict=True):
            if any(side is constraint for side in sides):
                return f"the cap {cap.name!r}"
        if any(each is constraint for each in network.capacity):
            return f"the capacity of {_some([network.firms[i].name for i in network.limited])}"
        if any(each is constraint for each in network.clearing):
            return f"the fixed demand of {_some([regions[i] for i in network.fixed])}"
        return "the sums of sales"


def _some(names: list[str]) -> str:
    return describe(", ".join(map(repr, names)))
