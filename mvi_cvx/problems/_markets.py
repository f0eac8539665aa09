"""Published markets and games, stated by their operators."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._affine import Affine
from mvi_cvx._problem import Problem
from mvi_cvx._types import Array, Point
from mvi_cvx.problems._reference import Reference

_MURPHY = "Murphy, Sherali and Soyster (1982)"


def _five_firms(c: list[float], gamma: float) -> dict[str, Any]:
    beta = np.array([1.2, 1.1, 1, 0.9, 0.8])
    return {"c": np.array(c, dtype=float), "beta": beta, "K": 5.0, "gamma": gamma}


def _marginal_loss(c: Array, beta: Array, K: float, gamma: float) -> Callable[[Array], Array]:
    """Marginal cost less marginal revenue at the price (5000 / total output)^(1/gamma)."""

    def T(q: Array) -> Array:
        total = q.sum()
        with np.errstate(invalid="ignore", divide="ignore"):
            price = (5000 / total) ** (1 / gamma)
            return c + (q / K) ** (1 / beta) - price * (1 - q / (gamma * total))

    return T


def cournot() -> Reference:
    """Five Cournot firms with isoelastic demand. The price is undefined at zero output.

    >>> from mvi_cvx import problems
    >>> reference = problems.cournot()
    >>> x = reference.problem.solve().x
    >>> x.round(3)
    array([36.933, 41.818, 43.707, 42.659, 39.179])
    """
    data = _five_firms([10, 8, 6, 4, 2], 1.1)
    return Reference(
        problem=Problem(cp.Variable(5, name="q", nonneg=True), _marginal_loss(**data)),
        solution=np.array([36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252]),
        source=f"{_MURPHY}; GAMS model oligomcp. Further digits recomputed",
        data=data,
    )


def cournot_shared_limit() -> Reference:
    """The five firms of `cournot`, with total output at most 75.

    >>> from mvi_cvx import problems
    >>> reference = problems.cournot_shared_limit()
    >>> x = reference.problem.solve().x
    >>> x.round(3)
    array([10.404, 13.036, 15.407, 17.382, 18.771])
    """
    data = _five_firms([10, 8, 6, 4, 2], 1.1)
    q = cp.Variable(5, name="q", nonneg=True)
    return Reference(
        problem=Problem(q, _marginal_loss(**data), constraints=[cp.sum(q) <= 75]),
        solution=np.array([10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.77132840]),
        source=f"The market of {_MURPHY} with a shared limit. Digits recomputed",
        multipliers=(27.92856495,),
        data={**data, "limit": 75.0},
    )


def cournot_cost_of_change() -> Reference:
    """Five firms that each also pay w |q - a|. The second sits exactly on its kink.

    >>> from mvi_cvx import problems
    >>> reference = problems.cournot_cost_of_change()
    >>> x = reference.problem.solve().x
    >>> x.round(3)
    array([49.411, 51.14 , 54.236, 48.054, 43.095])
    """
    data = _five_firms([9, 7, 3, 4, 2], 1.0)
    w, a = np.array([0.5, 1, 2, 0, 0]), np.array([47.81, 51.14, 51.32, 48.55, 43.48])
    q = cp.Variable(5, name="q", nonneg=True)
    return Reference(
        problem=Problem(q, _marginal_loss(**data), g=w @ cp.abs(q - a)),
        solution=np.array([49.41078257, 51.14, 54.23552918, 48.05376933, 43.09514103]),
        source="After Outrata and Valdman; the data are not checked against their article",
        data={**data, "w": w, "a": a},
    )


def river_basin() -> Reference:
    """Three polluters under two shared limits. Each maximises (3 - 0.01 S) x - a x - b x².

    >>> from mvi_cvx import problems
    >>> reference = problems.river_basin()
    >>> x = reference.problem.solve().x
    >>> x.round(3)
    array([21.145, 16.028,  2.726])
    """
    a, b = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    emissions = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
    x = cp.Variable(3, name="x", nonneg=True)
    T = Affine(np.diag(2 * b + 0.01) + 0.01, a - 3)
    return Reference(
        problem=Problem(x, T, constraints=[emissions @ x <= 100]),
        solution=np.array([21.14479602, 16.02785345, 2.72596270]),
        source="Haurie and Krawczyk's river basin pollution game. Further digits recomputed",
        multipliers=(np.array([0.57436, 0]),),
        data={"a": a, "b": b, "emissions": emissions, "limit": 100.0},
    )


def spatial_prices() -> Reference:
    """Two price-taking plants and three markets; x is (flows, capacity rents, market prices).

    The flows are not unique. `outputs` gives the three prices and the total cost.

    >>> from mvi_cvx import problems
    >>> reference = problems.spatial_prices()
    >>> x = reference.problem.solve().x
    >>> x[2].round(4)
    array([0.225, 0.153, 0.126])
    """
    capacities, demands = np.array([350.0, 600]), np.array([325.0, 300, 275])
    costs = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    flows = cp.Variable((2, 3), name="flows", nonneg=True)
    rents = cp.Variable(2, name="rents", nonneg=True)
    prices = cp.Variable(3, name="prices", nonneg=True)
    T = [
        costs + cp.outer(rents, np.ones(3)) - cp.outer(np.ones(2), prices),
        capacities - cp.sum(flows, axis=1),
        cp.sum(flows, axis=0) - demands,
    ]

    def outputs(point: Point) -> Array:
        return np.append(point[2], np.sum(costs * point[0]))

    shipped = np.array([[25.0, 300, 0], [300, 0, 275]])
    return Reference(
        problem=Problem([flows, rents, prices], T),
        solution=(shipped, np.zeros(2), np.array([0.225, 0.153, 0.126])),
        source="GAMS model transmcp",
        data={"capacities": capacities, "demands": demands, "costs": costs},
        outputs=outputs,
    )
