"""Who sells where: the routes, their CVXPY variables and the constraints on them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Indices
from mvi_cvx.markets._demand import Demand, FixedDemand
from mvi_cvx.markets._numbers import as_expression
from mvi_cvx.markets._supply import Cap, Firm

# From this many routes, a sum of sales is a variable of its own, which keeps the Jacobian sparse.
_LIFTED_ROUTES = 200


class Network:
    """A route is a firm and a region in which it sells. A firm's routes are consecutive."""

    def __init__(
        self, firms: Sequence[Firm], demands: Mapping[str, Demand], caps: Sequence[Cap]
    ) -> None:
        self.firms, self.demands, self.caps = firms, demands, caps
        self._numbers: dict[str, dict[Any, int]] = {
            "firms": _numbered([firm.name for firm in firms], "firms"),
            "regions": _numbered(demands, "regions"),
        }
        _numbered([cap.name for cap in caps], "caps")
        self.routes = [(f.name, region) for f in firms for region in f.transport or demands]
        self._numbers["routes"] = _numbered(self.routes, "routes")
        self.firm_of = np.array([self._numbers["firms"][firm] for firm, _ in self.routes])
        self.region_of = np.array(
            [
                self._find("regions", region, f"The transport of firm {f!r}")
                for f, region in self.routes
            ]
        )
        conjectures = [firm._conjecture for firm in firms]
        moves_price = [isinstance(each, cp.Expression) or each > 0 for each in conjectures]
        #: By route: whether the firm reckons with its effect on the price at all.
        self.is_cournot = np.array(moves_price)[self.firm_of]
        self.transport = [
            rate for f in firms for rate in (f.transport or dict.fromkeys(demands, 0.0)).values()
        ]
        self._check_regions()

        self.sales = cp.Variable(len(self.routes), nonneg=True, name="sales")
        #: The sums of sales that are variables of their own, with the group of each route.
        self.lifted: list[tuple[cp.Variable, Indices]] = []
        self.totals = self._sums(self.region_of, "totals", lift=True)
        curved = any(callable(firm.cost) for firm in firms)
        self.outputs = self._sums(self.firm_of, "outputs", lift=curved)
        self.layout = VariableLayout([self.sales, *(variable for variable, _ in self.lifted)])

        self.limited = [index for index, firm in enumerate(firms) if firm.capacity is not None]
        capacities = [firm.capacity for firm in firms if firm.capacity is not None]
        self.capacity = (
            [_picked(self.outputs, self.limited) <= as_expression(capacities)] if capacities else []
        )
        self.cap_sides = [self._sides(cap) for cap in caps]
        fixed = {
            i: each for i, each in enumerate(demands.values()) if isinstance(each, FixedDemand)
        }
        self.fixed = list(fixed)
        quantities = [demand.quantity for demand in fixed.values()]
        self.clearing = (
            [_picked(self.totals, self.fixed) == as_expression(quantities)] if fixed else []
        )
        self.limits = [*self.capacity, *(side for sides in self.cap_sides for side in sides)]
        lifting = [summed(self.sales, groups) == variable for variable, groups in self.lifted]
        self.constraints = [*self.limits, *self.clearing, *lifting]

    def by_firm(self, on_routes: Array) -> Array:
        return np.bincount(self.firm_of, on_routes).astype(float, copy=False)

    def by_region(self, on_routes: Array) -> Array:
        return np.bincount(self.region_of, on_routes).astype(float, copy=False)

    def point(self, sales: Array) -> tuple[Array, ...]:
        """The value of each variable at these sales."""
        return (sales, *(np.bincount(groups, sales).astype(float) for _, groups in self.lifted))

    def _sums(self, groups: Indices, name: str, lift: bool) -> cp.Expression:
        if lift and len(groups) >= _LIFTED_ROUTES and np.bincount(groups).max() > 1:
            variable = cp.Variable(int(groups.max()) + 1, name=name)
            self.lifted.append((variable, groups))
            return variable
        if np.array_equal(groups, np.arange(len(groups))):
            return self.sales
        return summed(self.sales, groups)

    def is_lifted(self, sums: cp.Expression) -> bool:
        return any(variable is sums for variable, _ in self.lifted)

    def _check_regions(self) -> None:
        for index, (region, demand) in enumerate(self.demands.items()):
            routes = self.region_of == index
            if not routes.any():
                raise ModelError(
                    f"No firm sells in region {region!r}: add it to a firm's transport."
                )
            if isinstance(demand, FixedDemand) and self.is_cournot[routes].any():
                firm = self.routes[np.argmax(routes & self.is_cournot)][0]
                raise ModelError(
                    f"Firm {firm!r} is a Cournot firm, but the fixed demand of {region!r} gives it "
                    "no price to influence. Give it conduct='price_taker', or let demand slope."
                )

    def _find(self, field: str, key: Any, where: str) -> int:
        known = self._numbers[field]
        if key not in known:
            close = get_close_matches(str(key), map(str, known), 1) or [str(next(iter(known)))]
            raise ModelError(
                f"{where} names {key!r}, which is not one of the market's {field}, "
                f"such as {close[0]}."
            )
        return known[key]

    def _sides(self, cap: Cap) -> list[cp.Constraint]:
        vectors = {"firms": self.outputs, "regions": self.totals, "routes": self.sales}
        sums = [
            as_expression(list(weights.values()))
            @ _picked(
                vectors[field], [self._find(field, key, f"Cap {cap.name!r}") for key in weights]
            )
            for field, weights in cap._weights().items()
            if weights
        ]
        use = sum(sums[1:], sums[0]) if sums else cp.sum(self.totals)
        return [use <= cap.limit, -use <= cap.limit] if cap.two_sided else [use <= cap.limit]


def _numbered(names: Iterable[Any], what: str) -> dict[Any, int]:
    for name, count in Counter(list(names)).items():
        if count > 1:
            raise ModelError(f"Duplicate name: {count} {what} are named {name!r}.")
    return {name: index for index, name in enumerate(names)}


def summed(sales: cp.Expression, groups: Indices) -> cp.Expression:
    return sp.csc_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ sales


def _picked(vector: cp.Expression, indices: list[int]) -> cp.Expression:
    return vector if indices == list(range(vector.size)) else vector[np.array(indices)]
