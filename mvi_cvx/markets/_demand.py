"""What consumers pay for a quantity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import cvxpy as cp

from mvi_cvx._errors import ModelError
from mvi_cvx._foreign import store_numbers
from mvi_cvx.markets._formula import formula
from mvi_cvx.markets._numbers import (
    NONNEGATIVE,
    POSITIVE,
    Entry,
    Number,
    Range,
    check,
)

_FALLING = "or demand would rise with the price"


@dataclass(frozen=True, eq=False)
class LinearDemand:
    """price = intercept - slope * quantity.

    intercept: the price at which nothing is bought.
    slope: by how much the price falls for each unit; not negative.

    >>> from mvi_cvx.markets import Firm, LinearDemand, Market
    >>> outcome = Market([Firm("mill", 10)], LinearDemand(100, 2)).solve()
    >>> print(f"{outcome.price:.4f}")
    55.0000
    """

    intercept: Number
    slope: Number

    def __post_init__(self) -> None:
        store_numbers(self)
        check(self._entries())

    def _entries(self) -> list[Entry]:
        falling = Range(NONNEGATIVE.holds, f"must not be negative, {_FALLING} (rising demand)")
        return [
            Entry(self.intercept, "The intercept of linear demand"),
            Entry(self.slope, "The slope in price = intercept - slope * quantity", falling),
        ]

    def _price(self, quantity: cp.Expression) -> cp.Expression:
        return -(self.slope * quantity) + self.intercept


@dataclass(frozen=True, eq=False)
class IsoelasticDemand:
    """quantity = scale * price ** -elasticity.

    scale: the quantity bought at a price of 1.
    elasticity: the share by which it falls for each share that the price rises; positive.

    >>> from mvi_cvx.markets import Firm, IsoelasticDemand, Market
    >>> outcome = Market([Firm("mill", 10)], IsoelasticDemand(5000, 2)).solve()
    >>> print(f"{outcome.price:.4f}")
    20.0000
    """

    scale: Number
    elasticity: Number

    def __post_init__(self) -> None:
        store_numbers(self)
        check(self._entries())

    def _entries(self) -> list[Entry]:
        falling = Range(POSITIVE.holds, f"must be positive, {_FALLING} (rising demand)")
        return [
            Entry(self.scale, "The scale of isoelastic demand", POSITIVE),
            Entry(self.elasticity, "The elasticity in scale * price ** -elasticity", falling),
        ]

    def _price(self, quantity: cp.Expression) -> cp.Expression:
        # cp.power takes no expression of parameters as its exponent.
        return cp.exp(cp.log(quantity / self.scale) / -self.elasticity)


@dataclass(frozen=True, eq=False)
class InverseDemand:
    """price = function(quantity).

    function: builds a CVXPY expression that never rises with the quantity. It is called once, and
        must be smooth if a Cournot firm sells there.

    >>> from mvi_cvx.markets import Firm, InverseDemand, Market
    >>> outcome = Market([Firm("mill", 10)], InverseDemand(lambda q: 85 - q**2)).solve()
    >>> print(f"{outcome.price:.4f}")
    60.0000
    """

    function: Callable[[cp.Expression], cp.Expression]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(
                "InverseDemand takes a function from the quantity to the price, such as "
                f"lambda q: 100 * cp.exp(-q / 50), not {self.function!r:.80}."
            )
        object.__setattr__(self, "function", formula(self.function, "The inverse demand"))

    def _entries(self) -> list[Entry]:
        return []

    def _price(self, quantity: cp.Expression) -> cp.Expression:
        return self.function(quantity)


@dataclass(frozen=True, eq=False)
class FixedDemand:
    """Demand that does not answer the price. Only price takers can serve it.

    quantity: how much is bought. The price is whatever makes the firms supply it.

    >>> from mvi_cvx.markets import Firm, FixedDemand, Market
    >>> mill = Firm("mill", lambda q: q**2, conduct="price_taker")
    >>> outcome = Market([mill], FixedDemand(6)).solve()
    >>> print(f"{outcome.price:.4f}")
    12.0000
    """

    quantity: Number

    def __post_init__(self) -> None:
        check(self._entries())

    def _entries(self) -> list[Entry]:
        return [Entry(self.quantity, "The quantity of fixed demand", NONNEGATIVE)]

    def _price(self, quantity: cp.Expression) -> cp.Expression:
        """Zero: the whole price is the multiplier of the constraint that meets this demand."""
        return cp.Constant(0.0)


Demand: TypeAlias = LinearDemand | IsoelasticDemand | InverseDemand | FixedDemand
