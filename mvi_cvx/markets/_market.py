"""A market: firms, demand, caps and taxes."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias, cast

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx._cvxpy.prox.solvers import chosen_solver
from mvi_cvx._errors import ModelError
from mvi_cvx._games.result import result_fields
from mvi_cvx._games.verdict import Objection, Verdict
from mvi_cvx._problem import Problem
from mvi_cvx._progress import Progress
from mvi_cvx._questions.questionable import AtKink, Questionable, Wanted
from mvi_cvx._result import Result
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._runtime.quiet import warn_unsolved
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array, Point
from mvi_cvx.markets._demand import Demand, InverseDemand
from mvi_cvx.markets._deviations import judged
from mvi_cvx.markets._figures import NAMES, Figures
from mvi_cvx.markets._model import Model
from mvi_cvx.markets._network import Network
from mvi_cvx.markets._numbers import Entry, Number, Range, check
from mvi_cvx.markets._outcome import Outcome
from mvi_cvx.markets._supply import Cap, Firm, check_name
from mvi_cvx.methods._base import MethodLike

_DemandLike: TypeAlias = Demand | Callable[[cp.Expression], cp.Expression]
_SHARE = Range(lambda value: -math.inf < value < 1, "must be a share of revenue below 1")


class Market(Questionable):
    """Firms that sell one good.

    firms: a list of `Firm`.
    demand: one demand, or a dict of them by region. A function stands for an `InverseDemand`.
    caps: a list of `Cap`, the limits that bind all firms.
    tax: per unit, on top of each firm's own.
    revenue_tax: the share of revenue that is taxed away.

    >>> from mvi_cvx.markets import Firm, LinearDemand, Market
    >>> outcome = Market([Firm("A", 10), Firm("B", 13)], LinearDemand(100, 1), tax=3).solve()
    >>> print(outcome.status, outcome.x.round(6), f"{outcome.price:.4f}")
    solved [30. 27.] 43.0000
    """

    _noun = "market"

    @uncollected()
    def __init__(
        self,
        firms: Iterable[Firm],
        demand: _DemandLike | Mapping[str, _DemandLike],
        caps: Iterable[Cap] = (),
        *,
        tax: Number = 0.0,
        revenue_tax: Number = 0.0,
    ) -> None:
        self.firms: tuple[Firm, ...] = _all_of(Firm, firms, "firms")
        self.caps: tuple[Cap, ...] = _all_of(Cap, caps, "caps")
        regions = demand if isinstance(demand, Mapping) else {"market": demand}
        self.demand = {region: _demand(region, each) for region, each in regions.items()}
        self.tax, self.revenue_tax = tax, revenue_tax
        if not self.firms or not self.demand:
            raise ModelError("A market needs at least one firm and one demand.")
        entries = [Entry(tax, "The tax"), Entry(revenue_tax, "The revenue tax", _SHARE)]
        check(entries)
        parts: list[Any] = [*self.firms, *self.demand.values(), *self.caps]
        entries += [entry for part in parts for entry in part._entries()]
        self._parametric = [entry for entry in entries if isinstance(entry.number, cp.Expression)]
        self._network = Network(self.firms, self.demand, self.caps)
        self._model = Model(self._network, tax, revenue_tax)
        if all(parameter.value is not None for parameter in self._model.parameters):
            self._check_curves()

    def parameters(self) -> list[cp.Parameter]:
        """Every parameter of the firms, the demand, the caps and the taxes."""
        return list(self._model.parameters)

    def solve(
        self,
        method: MethodLike = "auto",
        *,
        x0: ArrayLike | Mapping[str, float] | Mapping[tuple[str, str], float] | None = None,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], object] | None = None,
        verbose: bool = False,
        solver: str | None = None,
        solver_opts: Mapping[str, object] | None = None,
    ) -> Outcome:
        """Find the equilibrium.

        x0: the firms' outputs to start from, in order or by name; or an outcome's `sales`.
        method, tol, max_iter, time_limit, callback, verbose, solver, solver_opts: as in
            `Problem.solve`.
        """
        check(self._parametric, need_values=True)
        self._model.refresh()
        if self._model.parameters:
            self._check_curves()
        network = self._network
        options = Options(tol, max_iter, time_limit, callback)
        chosen = chosen_solver(solver, solver_opts)

        def judge(point: Array) -> Objection | Verdict:
            sales = np.maximum(point[: len(network.routes)], 0)
            for curve, total in zip(self._model.curves, network.by_region(sales), strict=True):
                curve.check_falling(total)
            return judged(self._model, sales, tol)

        start = None if x0 is None else np.concatenate(network.point(self._start(x0)))
        result, verdict = self._model.problem.equilibrium(
            judge, method, start, options, verbose, lambda point: network.by_firm(point[0]), chosen
        )
        if not result.solved:
            warn_unsolved(f"{result.status}: {result.message}")
        return self._outcome(result, verdict is not None and not verdict.searched)

    def expression(self, name: str) -> cp.Expression:
        """A figure of the outcome, for use in `sensitivity`, `gradient` and `optimize`.

        name: "outputs", "profits", "capacity_rents", "sales", "prices", "quantities", "surpluses"
            or "shadow_prices", each a vector in the order of the outcome's dict; or "price",
            "consumer_surplus", "tax_revenue" or "concentration".

        After a solve, its `.value` is that of the outcome.
        """
        if name not in NAMES:
            raise ModelError(
                f"A figure must be one of {', '.join(map(repr, NAMES))}, not {name!r}."
            )
        return getattr(self._figures, name)

    def sensitivity(
        self,
        parameter: cp.Parameter,
        of: str | Wanted | None = "outputs",
        *,
        at_kink: AtKink = "raise",
    ) -> Point:
        """The derivative of the equilibrium in `parameter`.

        of: the name of a figure, as for `expression`, or an expression in those and the parameters.
        at_kink: as in `Problem.sensitivity`.
        """
        return super().sensitivity(parameter, cast(Wanted, of), at_kink=at_kink)

    def __repr__(self) -> str:
        return f"Market({len(self.firms)} firms, {len(self.demand)} regions, {len(self.caps)} caps)"

    def _arguments(self) -> dict[str, Any]:
        names = ("firms", "demand", "caps", "tax", "revenue_tax")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self._model, self.tax, self.revenue_tax)

    def _stated(self) -> Problem:
        return self._model.problem

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]:
        return self._model.problem._answered()

    def _start_at(self, x: Array) -> dict[tuple[str, str], float]:
        return _named(self._network.routes, x[: len(self._network.routes)])

    def _wanted(self, of: Any) -> tuple[list[cp.Expression], bool]:
        def named(part: Any) -> Any:
            return self.expression(part) if isinstance(part, str) else part

        of = "outputs" if of is None else of
        return super()._wanted(list(map(named, of)) if isinstance(of, list | tuple) else named(of))

    def _check_curves(self) -> None:
        self._model.costs.check_convex()
        for curve in self._model.curves:
            curve.check_falling()

    def _start(self, x0: Any) -> Array:
        """The sales on each route. A firm's output is spread evenly over its routes."""
        firm_of, routes = self._network.firm_of, self._network.routes
        try:
            if isinstance(x0, Mapping) and routes[0] in x0:
                return np.array([x0[route] for route in routes], dtype=float)
            given = [x0[firm.name] for firm in self.firms] if isinstance(x0, Mapping) else x0
            outputs = np.asarray(given, dtype=float).reshape(len(self.firms))
        except (KeyError, TypeError, ValueError):
            raise ModelError(
                f"x0 must hold an output for each of the {len(self.firms)} firms, not {x0!r:.80}."
            ) from None
        return (outputs / np.bincount(firm_of))[firm_of]

    def _outcome(self, result: Result, proved: bool) -> Outcome:
        network, model, sales = self._network, self._model, np.maximum(result.x[0], 0)
        fields = result_fields(result)
        fields.update(x=network.by_firm(sales), _constraint_ids=())
        if not result.solved:
            sales = np.full(len(sales), np.nan)

        def dual(constraint: cp.Constraint) -> Any:
            return result.dual(constraint) if result.solved else np.nan

        accounts, quantities = model.accounts(sales), network.by_region(sales)
        prices, rents = accounts.prices, np.full(len(self.firms), 0.0 if result.solved else np.nan)
        for constraint in network.clearing:
            prices[network.fixed] = 0.0 - dual(constraint) / accounts.kept
        for constraint in network.capacity:
            rents[network.limited] = dual(constraint)
        shadow_prices = [
            np.asarray(dual(upper) - sum(map(dual, lower))).item()
            for upper, *lower in network.cap_sides
        ]
        surpluses = [
            curve.surplus(quantity, price) if result.solved else math.nan
            for curve, quantity, price in zip(
                model.curves, quantities.tolist(), prices.tolist(), strict=True
            )
        ]
        firms = [firm.name for firm in self.firms]
        fields["multipliers"] = tuple(shadow_prices) if result.solved else ()
        return Outcome(
            **fields,
            _proved=proved,
            outputs=_named(firms, network.by_firm(sales)),
            profits=_named(firms, model.profits(sales, accounts)),
            capacity_rents=_named(firms, rents),
            sales=_named(network.routes, sales),
            prices=_named(self.demand, prices if result.solved else quantities),
            quantities=_named(self.demand, quantities),
            surpluses=_named(self.demand, surpluses),
            shadow_prices=_named([cap.name for cap in self.caps], shadow_prices),
            tax_revenue=float(accounts.taxes @ sales + (1 - accounts.kept) * prices @ quantities),
        )


def _named(names: Iterable[Any], values: Any) -> dict[Any, float]:
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def _all_of(kind: type, given: Any, what: str) -> tuple[Any, ...]:
    items = tuple(given) if isinstance(given, Iterable) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise ModelError(
                f"{what} must be a list of {kind.__name__}, but it holds {item!r:.80}."
            )
    return items


def _demand(region: str, given: Any) -> Demand:
    check_name(region, "region")
    if isinstance(given, Demand):
        return given
    if callable(given):
        return InverseDemand(given)
    raise ModelError(
        f"The demand of {region!r} must be a LinearDemand, IsoelasticDemand, InverseDemand or "
        f"FixedDemand, not {given!r:.80}."
    )
