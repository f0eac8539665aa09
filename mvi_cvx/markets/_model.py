"""A market's first-order conditions as a Problem, and its accounts at any sales."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._games.stationary import StationarityProblem
from mvi_cvx._types import Array
from mvi_cvx.markets._costs import Costs
from mvi_cvx.markets._curve import Curve
from mvi_cvx.markets._names import MarketNames
from mvi_cvx.markets._network import Network
from mvi_cvx.markets._numbers import Number, as_node


class Accounts(NamedTuple):
    #: By region; zero where demand is fixed.
    prices: Array
    #: By firm.
    costs: Array
    #: Per unit, by route.
    transport: Array
    taxes: Array
    #: The share of revenue that firms keep.
    kept: float


class Model:
    def __init__(self, network: Network, tax: Number, revenue_tax: Number) -> None:
        self.network = network
        firms, region_of = network.firms, network.region_of
        lower = Lowering(input_nodes(network.layout))
        sales = lower(network.sales)
        self.costs = Costs(network, sales, lower)
        self.curves = [
            Curve(region, demand, bool(network.is_cournot[region_of == index].any()))
            for index, (region, demand) in enumerate(network.demands.items())
        ]
        summed = graph.scatter([sales], region_of, len(self.curves))
        totals = lower(network.totals) if network.is_lifted(network.totals) else summed
        at_totals = [curve.at(totals[index]) for index, curve in enumerate(self.curves)]
        prices, slopes = (graph.join(nodes) for nodes in zip(*at_totals, strict=True))

        transport = as_node(network.transport, lower)
        taxes = as_node([f.tax for f in firms], lower)[network.firm_of] + as_node([tax], lower)
        kept = 1.0 - as_node([revenue_tax], lower)

        # Minus the marginal profit on each route. Only a Cournot firm sees the price fall.
        margins = transport + taxes
        if (cournot := np.flatnonzero(network.is_cournot)).size:
            conjectures = as_node([f._conjecture for f in firms], lower)[network.firm_of[cournot]]
            markups = (-kept * slopes)[region_of[cournot]] * (conjectures * sales[cournot])
            margins += graph.scatter([markups], cournot, sales.size)
        # A lifted sum carries its own part, and its constraint passes that on to the routes.
        on_sums = []
        if network.is_lifted(network.totals):
            on_sums.append(-kept * prices)
        else:
            margins += (-kept * prices)[region_of]
        if network.is_lifted(network.outputs):
            on_sums.append(self.costs.marginal)
        else:
            margins += self.costs.marginal
        self.operator = CompiledGraph([margins, *on_sums], network.layout.size)
        self.problem = StationarityProblem(
            network.layout.variables,
            self.operator,
            self.costs.kinked_terms,
            network.constraints,
            MarketNames(network),
        )
        books = [prices, self.costs.totals, transport, taxes, kept]
        self._books = CompiledGraph(books, network.layout.size)
        self._ends = np.cumsum([node.size for node in books]).tolist()
        self.parameters = parameters_of(
            [*self._books.parameters, *self.operator.parameters, *network.constraints]
        )

    def refresh(self) -> None:
        self.operator.refresh()
        self._books.refresh()

    def accounts(self, sales: Array) -> Accounts:
        self._books.follow()
        books = self._books.value(np.concatenate(self.network.point(sales)))
        a, b, c, d, _ = self._ends
        return Accounts(books[:a], books[a:b], books[b:c], books[c:d], float(books[d]))

    def profits(self, sales: Array, accounts: Accounts) -> Array:
        earned = accounts.kept * accounts.prices[self.network.region_of]
        net = earned - accounts.transport - accounts.taxes
        return self.network.by_firm(net * sales) - accounts.costs
