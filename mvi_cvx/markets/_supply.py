"""Firms, and the caps that they share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import cvxpy as cp

from mvi_cvx._errors import ModelError
from mvi_cvx._foreign import as_dict, store_numbers
from mvi_cvx.markets._formula import formula
from mvi_cvx.markets._numbers import FINITE, LIMIT, Entry, Number, Range, check

_CONDUCTS = {"cournot": 1.0, "price_taker": 0.0}
_CONDUCT = Range(lambda value: 0 <= value <= 1, "must lie between 0 and 1")


@dataclass(frozen=True, eq=False)
class Firm:
    """A seller. Any number may be a scalar `cp.Parameter`, or an expression of parameters.

    name: what the outcome and messages call the firm.
    cost: a cost per unit, or a function from the firm's output to a convex CVXPY expression.
    capacity: a limit on its total output.
    conduct: "cournot" reckons with the effect of its sales on the price; "price_taker" does not.
        A number from 0 to 1 is the part of that effect which the firm reckons with.
    tax: per unit; a negative one is a subsidy.
    transport: a cost per unit for each region that the firm can reach. Without it the firm reaches
        all of them for nothing.

    >>> from mvi_cvx.markets import Firm, LinearDemand, Market
    >>> firm = Firm("mill", lambda q: 10 * q + q**2, capacity=20)
    >>> outcome = Market([firm], LinearDemand(110, 1)).solve()
    >>> print(f"{outcome.outputs['mill']:.4f} {outcome.capacity_rents['mill']:.4f}")
    20.0000 20.0000
    """

    name: str
    cost: Number | Callable[[cp.Expression], cp.Expression]
    _: KW_ONLY
    capacity: Number | None = None
    conduct: Literal["cournot", "price_taker"] | Number = "cournot"
    tax: Number = 0.0
    transport: Mapping[str, Number] | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "firm")
        if isinstance(self.conduct, str) and self.conduct not in _CONDUCTS:
            raise ModelError(
                f"The conduct of firm {self.name!r} must be 'cournot' or 'price_taker', "
                f"or a number from 0 to 1, not {self.conduct!r}."
            )
        if self.transport is not None:
            transport = as_dict(self.transport)
            if not isinstance(transport, Mapping) or not transport:
                raise ModelError(
                    f"The transport of firm {self.name!r} must map at least one region to a cost "
                    f"per unit, not {self.transport!r:.80}."
                )
            object.__setattr__(self, "transport", dict(transport))
        if callable(self.cost):
            object.__setattr__(self, "cost", formula(self.cost, f"The cost of firm {self.name!r}"))
        check(self._entries())

    @property
    def _conjecture(self) -> Number:
        """By how much the firm expects a region's total to rise with each unit of its own."""
        return _CONDUCTS[self.conduct] if isinstance(self.conduct, str) else self.conduct

    def _entries(self) -> list[Entry]:
        of = f"of firm {self.name!r}"
        entries = [
            Entry(self.tax, f"The tax {of}"),
            Entry(self._conjecture, f"The conduct {of}", _CONDUCT),
        ]
        if not callable(self.cost):
            entries.append(Entry(self.cost, f"The cost {of}, unless it is a function,"))
        if self.capacity is not None:
            entries.append(Entry(self.capacity, f"The capacity {of}", LIMIT))
        for region, cost in (self.transport or {}).items():
            entries.append(Entry(cost, f"The transport cost {of} to {region!r}"))
        return entries


@dataclass(frozen=True, eq=False)
class Cap:
    """A limit on a weighted sum, which binds all firms at one shadow price.

    name: what the outcome and messages call the cap.
    limit: the most that the sum may be. With no weights, the sum is the total output.
    firms: weights on the firms' outputs, by name. A list stands for weights of one.
    regions: likewise, on the quantities sold in regions.
    routes: likewise, on the sales along (firm, region) pairs.
    two_sided: whether the sum must also stay above `-limit`.

    >>> from mvi_cvx.markets import Cap, Firm, LinearDemand, Market
    >>> emissions = Cap("CO2", 10, firms={"coal": 0.5})
    >>> outcome = Market([Firm("coal", 10)], LinearDemand(110, 1), [emissions]).solve()
    >>> print(f"{outcome.shadow_prices['CO2']:.4f}")
    120.0000
    """

    name: str
    limit: Number
    _: KW_ONLY
    firms: Mapping[str, Number] | Iterable[str] | None = None
    regions: Mapping[str, Number] | Iterable[str] | None = None
    routes: Mapping[tuple[str, str], Number] | Iterable[tuple[str, str]] | None = None
    two_sided: bool = False

    def __post_init__(self) -> None:
        check_name(self.name, "cap")
        store_numbers(self)
        for field, given in self._weights().items():
            if isinstance(given, str) or not isinstance(given, Iterable):
                raise ModelError(
                    f"The {field} of cap {self.name!r} must be a list, or a dict of weights, "
                    f"not {given!r:.80}."
                )
            given = as_dict(given)
            weights = dict(given) if isinstance(given, Mapping) else dict.fromkeys(given, 1.0)
            object.__setattr__(self, field, weights)
        if self._weights() and not any(self._weights().values()):
            raise ModelError(f"Cap {self.name!r} covers nothing: its weights are empty.")
        check(self._entries())

    def _weights(self) -> dict[str, Any]:
        given = {"firms": self.firms, "regions": self.regions, "routes": self.routes}
        return {field: weights for field, weights in given.items() if weights is not None}

    def _entries(self) -> list[Entry]:
        entries = [
            Entry(weight, f"The weight of {key!r} in cap {self.name!r}", FINITE)
            for weights in self._weights().values()
            for key, weight in weights.items()
        ]
        check(entries)
        # With a negative weight, a negative limit states a minimum.
        signed = any(_may_be_negative(entry.number) for entry in entries)
        allowed = _ANY_LIMIT if signed and not self.two_sided else LIMIT
        return [*entries, Entry(self.limit, f"The limit of cap {self.name!r}", allowed)]


_ANY_LIMIT = Range(lambda value: value > float("-inf"), "must be a number")


def _may_be_negative(number: Number) -> bool:
    return not number.is_nonneg() if isinstance(number, cp.Expression) else number < 0


def check_name(name: Any, what: str) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f"A {what}'s name must be some text, not {name!r:.80}.")
