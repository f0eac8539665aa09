"""The check that no Cournot firm gains by a large change, where its revenue may not be concave.

Costs are convex, so a firm is at its best if its revenue in each region stays below its tangent.
A firm for which that fails has its best response sought as a game of its own. A firm of conduct θ
expects the region's total to move by θ times its own sales, and is judged by that expectation.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.payoffs.fixing import replaced
from mvi_cvx._games import Game, Player
from mvi_cvx._games.verdict import Objection, Verdict
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Mask
from mvi_cvx.markets._curve import Curve
from mvi_cvx.markets._model import Model
from mvi_cvx.markets._network import summed
from mvi_cvx.markets._numbers import value_of

# Trial sales, as multiples of the region's total and of the firm's own.
_OF_TOTAL = np.concatenate(
    [np.geomspace(1e-9, 5e-3, 20), np.geomspace(1e-2, 1e2, 200), np.geomspace(2e2, 1e9, 24)]
)
_OF_OWN = np.concatenate([np.linspace(0, 2, 81), [0.99, 0.999, 1.001, 1.01]])
# How many routes are sampled at a time, which bounds the memory.
_ROUTES_AT_ONCE = 500
# A gain counts from this many times tol of the turnover, but always from the last share of it.
_MARGIN, _SURE_GAIN = 10, 1e-4


def judged(model: Model, sales: Array, tol: float) -> Objection | Verdict:
    network = model.network
    suspects: set[int] = set()
    searched = set(model.costs.sampled.tolist())
    for index, curve in enumerate(model.curves):
        if curve.has_concave_revenue():
            continue
        total = network.by_region(sales)[index]
        routes = np.flatnonzero((network.region_of == index) & network.is_cournot)
        searched.update(network.firm_of[routes].tolist())
        for start in range(0, len(routes), _ROUTES_AT_ONCE):
            time_left()
            some = routes[start : start + _ROUTES_AT_ONCE]
            conducts = [[value_of(network.firms[at]._conjecture)] for at in network.firm_of[some]]
            above = _beats_tangent(curve, total, sales[some, None], np.array(conducts))
            suspects.update(network.firm_of[some[above]].tolist())
    reasons, sales = [], sales.copy()
    for index in sorted(suspects):
        routes = np.flatnonzero(network.firm_of == index)
        (response,) = _own_game(model, sales, routes).best_responses([sales[routes]])
        prices = model.accounts(sales).prices[network.region_of[routes]]
        turnover = np.abs(prices) @ (sales[routes] + response.x)
        if response.gain > np.clip(_MARGIN * tol, DECOMPOSITION, _SURE_GAIN) * turnover:
            reasons.append(
                f"firm {network.firms[index].name!r} can gain {response.gain:.6g} with an output "
                f"of {np.sum(response.x):.6g}."
            )
            # The later firms reply to this move, which makes for a better start.
            sales[routes] = response.x
    return (
        Objection(reasons[0], np.concatenate(network.point(sales)))
        if reasons
        else Verdict(len(searched), len(network.firms))
    )


def _beats_tangent(curve: Curve, total: float, own: Array, conduct: Array) -> Mask:
    trials = np.hstack([np.tile((total or 1.0) * _OF_TOTAL, (len(own), 1)), own * _OF_OWN])
    price, slope = curve.values(np.array([total]))[:, 0]
    prices = curve.values(np.maximum(total - conduct * own, 0) + conduct * trials)[0]
    with np.errstate(all="ignore"):
        excess = trials * (prices - price) - conduct * own * slope * (trials - own)
        rounding = (
            DECOMPOSITION * (trials + own) * (np.abs(prices) + abs(price) + abs(slope) * total)
        )
        return np.asarray((excess > rounding).any(axis=1))


def _own_game(model: Model, sales: Array, routes: Indices) -> Game:
    """The problem of the firm with these routes, while the others keep to `sales`."""
    network, accounts = model.network, model.accounts(sales)
    firm = network.firms[network.firm_of[routes[0]]]
    own = cp.Variable(len(routes), nonneg=True)
    others = sales.copy()
    others[routes] = 0
    conduct = value_of(firm._conjecture)
    rivals = network.by_region(others + (1 - conduct) * (sales - others))
    profit = -(accounts.transport + accounts.taxes)[routes] @ own
    for place, region in enumerate(network.region_of[routes]):
        price = model.curves[region].demand._price(conduct * own[place] + rivals[region])
        profit += accounts.kept * own[place] * price
    if callable(firm.cost):
        profit -= firm.cost(cp.sum(own))
    else:
        profit -= value_of(firm.cost) * cp.sum(own)

    def at(point: cp.Expression, excess: cp.Expression) -> cp.Expression:
        sums = {variable.id: summed(point, groups) for variable, groups in network.lifted}
        return replaced(excess, {network.sales.id: point, **sums})

    placing = sp.eye_array(len(sales), format="csc")[:, routes]
    limits = [
        at(placing @ own + others, limit.expr)
        <= np.maximum(at(cp.Constant(sales), limit.expr).value, 0)
        for limit in network.limits
    ]
    return Game([Player(own, cp.Maximize(profit), limits, name=firm.name)])
