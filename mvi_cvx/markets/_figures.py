"""The figures of an `Outcome`, as CVXPY expressions in the sales, multipliers and parameters."""

import math
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import ModelError
from mvi_cvx.markets._curve import Curve
from mvi_cvx.markets._demand import FixedDemand, IsoelasticDemand, LinearDemand
from mvi_cvx.markets._model import Model
from mvi_cvx.markets._network import summed
from mvi_cvx.markets._numbers import Number, as_expression

NAMES = (
    *("outputs", "profits", "capacity_rents", "sales", "prices", "quantities", "surpluses"),
    *("shadow_prices", "price", "consumer_surplus", "tax_revenue", "concentration"),
)

# The tanh-sinh rule on [0, 1]. Its nodes crowd at 0, where the price may be infinite.
_STEP = 1 / 16
_T = _STEP * np.arange(-80, 52)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_T)))
_WEIGHTS = _STEP * np.pi * np.cosh(_T) * _NODES * (1 - _NODES)


class Figures:
    """A vector has the order of the outcome's dict."""

    def __init__(self, model: Model, tax: Number, revenue_tax: Number) -> None:
        self._model, self._network, self._tax = model, model.network, tax
        self._kept = 1 - as_expression([revenue_tax])[0]
        self.sales, self.outputs = self._network.sales, self._network.outputs
        self.quantities = self._network.totals

    @cached_property
    def prices(self) -> cp.Expression:
        network = self._network
        prices = [
            each._price(self.quantities[i]) for i, each in enumerate(network.demands.values())
        ]
        for place, region in enumerate(network.fixed):
            prices[region] = -network.clearing[0].dual_variables[0][place] / self._kept
        return _stacked(prices)

    @cached_property
    def price(self) -> cp.Expression:
        if self.prices.size > 1:
            raise ModelError(f'There are {self.prices.size} regions; ask for "prices" instead.')
        return self.prices[0]

    @cached_property
    def profits(self) -> cp.Expression:
        network, firms = self._network, self._network.firms
        earned = self._kept * self.prices[network.region_of]
        net = earned - as_expression(network.transport) - self._taxes
        per_unit = as_expression([0.0 if callable(firm.cost) else firm.cost for firm in firms])
        costs = cp.multiply(per_unit, self.outputs)
        if any(callable(firm.cost) for firm in firms):
            own = [
                f.cost(self.outputs[i]) if callable(f.cost) else 0.0 for i, f in enumerate(firms)
            ]
            costs += _stacked(own)
        return summed(cp.multiply(net, self.sales), network.firm_of) - costs

    @cached_property
    def tax_revenue(self) -> cp.Expression:
        return self._taxes @ self.sales + (1 - self._kept) * (self.prices @ self.quantities)

    @cached_property
    def capacity_rents(self) -> cp.Expression:
        network = self._network
        if not network.capacity:
            return cp.Constant(np.zeros(len(network.firms)))
        placing = sp.eye_array(len(network.firms), format="csc")[:, network.limited]
        return placing @ network.capacity[0].dual_variables[0]

    @cached_property
    def shadow_prices(self) -> cp.Expression:
        if not self._network.caps:
            raise ModelError("This market has no caps, and so no shadow prices.")
        duals = [[side.dual_variables[0] for side in sides] for sides in self._network.cap_sides]
        return _stacked([upper - sum(lower) for upper, *lower in duals])

    @cached_property
    def surpluses(self) -> cp.Expression:
        parts = zip(self._network.demands, self._model.curves, strict=True)
        return _stacked(
            [self._surplus(i, region, curve) for i, (region, curve) in enumerate(parts)]
        )

    @cached_property
    def consumer_surplus(self) -> cp.Expression:
        return cp.sum(self.surpluses)

    @cached_property
    def concentration(self) -> cp.Expression:
        return cp.sum_squares(self.outputs) / cp.square(cp.sum(self.outputs))

    @cached_property
    def _taxes(self) -> cp.Expression:
        """Per unit, by route."""
        own = as_expression([firm.tax for firm in self._network.firms])
        return own[self._network.firm_of] + as_expression([self._tax])[0]

    def _surplus(self, index: int, region: str, curve: Curve) -> cp.Expression:
        demand, quantity, price = curve.demand, self.quantities[index], self.prices[index]
        if isinstance(demand, LinearDemand):
            return demand.slope * cp.square(quantity) / 2
        if isinstance(demand, IsoelasticDemand):
            excess = as_expression([demand.elasticity])[0] - 1
            if excess.parameters() or excess.value > 0:
                return price * quantity / cp.pos(excess)
        elif curve.has_kink:
            raise ModelError(f"The demand of {region!r} has a kink, so its surplus has no formula.")
        elif not isinstance(demand, FixedDemand) and not _diverges(curve):
            prices = _stacked([demand._price(node * quantity) for node in _NODES.tolist()])
            return quantity * (_WEIGHTS @ prices - price)
        raise ModelError(f"The consumer surplus of {region!r} is infinite.")


def _diverges(curve: Curve) -> bool:
    """Whether the area under demand is seen to be infinite, at the parameters' present values."""
    try:
        return math.isinf(curve.surplus(1.0, 0.0)) and math.isfinite(curve.values(np.ones(1))[0, 0])
    except ModelError:  # A parameter has no value yet.
        return False


def _stacked(scalars: list[cp.Expression]) -> cp.Expression:
    return cp.hstack([cp.vec(each, order="C") for each in map(cp.Expression.cast, scalars)])
