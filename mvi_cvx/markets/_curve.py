"""One region's inverse demand as a function to evaluate, integrate and check."""

import math
from functools import cached_property

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.terms import Splitter
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array
from mvi_cvx.markets._demand import Demand, FixedDemand, IsoelasticDemand, LinearDemand
from mvi_cvx.markets._numbers import value_of

# Where a curve is sampled: at any size before a solve, and up to the quantity sold after it.
_ANY_QUANTITY = np.geomspace(1e-9, 1e12, 200)
_SHARES = np.concatenate([np.geomspace(1e-9, 1e-2, 40), np.linspace(0.02, 1, 99)])
# Panels for the area under demand, as shares of the quantity: fine at first, then halving.
_EDGES = np.concatenate([np.linspace(1, 2**-7, 255), 0.5 ** np.arange(8, 120)])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Panels that shrink more slowly than by this factor add up to no finite area.
_DIVERGENT = 1 - 1e-9


class Curve:
    def __init__(self, region: str, demand: Demand, has_cournot_firm: bool) -> None:
        self.demand = demand
        self._what = f"The inverse demand of {region!r}"
        quantity = cp.Variable(nonneg=True, name="quantity")
        expression = demand._price(quantity)
        self._input = graph.variable(0, 1, 2)
        lower = Lowering({quantity.id: self._input})
        self.has_kink = Splitter(lower.variables).is_nonsmooth(expression)
        if has_cournot_firm and self.has_kink:
            raise ModelError(
                f"{self._what}, {describe(expression)}, has a kink, where a Cournot firm's "
                "marginal revenue has no value. Use the branch that holds at the equilibrium."
            )
        price = lower(expression)
        self._price, self._slope = price, gradient(price, [self._input])[0]
        self._is_known = isinstance(demand, LinearDemand | IsoelasticDemand | FixedDemand)

    def at(self, total: Node) -> tuple[Node, Node]:
        """The price and its slope."""
        price, slope = (
            graph.substitute(n, {self._input: total}) for n in (self._price, self._slope)
        )
        return price, slope

    @cached_property
    def _compiled(self) -> CompiledGraph:
        return CompiledGraph([self._price, self._slope], 1)

    def values(self, quantities: Array) -> Array:
        """The prices and the slopes."""
        self._compiled.refresh()
        return self._compiled.value(quantities.reshape(1, -1)).reshape(2, *quantities.shape)

    def has_concave_revenue(self) -> bool:
        """Whether it is known that a firm's revenue is concave, whatever its rivals sell."""
        if isinstance(self.demand, IsoelasticDemand):
            return value_of(self.demand.elasticity) >= 1
        return self._is_known

    def check_falling(self, quantity: float | None = None) -> None:
        """Refuse demand that rises below `quantity`, or, without one, that never falls."""
        if self._is_known:
            return
        quantities = _ANY_QUANTITY if quantity is None else quantity * _SHARES
        prices, slopes = self.values(quantities)
        with np.errstate(all="ignore"):
            rises = slopes * quantities > DECOMPOSITION * np.abs(prices)
        if rises.any() and (quantity is not None or not (slopes < 0).any()):
            raise ModelError(
                f"{self._what} rises at a quantity of {quantities[rises][-1]:.3g} (rising demand). "
                "The price must not rise as more is sold."
            )

    def surplus(self, quantity: float, price: float) -> float:
        """The area between demand and the price; infinite where it does not converge."""
        if quantity <= 0:
            return 0.0
        if isinstance(self.demand, FixedDemand):
            return math.inf
        if isinstance(self.demand, LinearDemand):
            return value_of(self.demand.slope) * quantity**2 / 2
        if isinstance(self.demand, IsoelasticDemand):
            excess = value_of(self.demand.elasticity) - 1
            return price * quantity / excess if excess > 0 else math.inf
        halves = -np.diff(_EDGES)[:, None] * quantity / 2
        prices = self.values(_EDGES[1:, None] * quantity + halves * (_NODES + 1))[0]
        with np.errstate(all="ignore"):
            panels = (halves * (prices - price)) @ _WEIGHTS
            # Near zero the panels shrink geometrically, or the integral diverges.
            ratio = panels[-1] / panels[-2] if panels[-2] else 0.0
        if not (np.isfinite(panels).all() and ratio < _DIVERGENT):
            return math.inf
        return float(panels.sum() + panels[-1] * ratio / (1 - ratio))
