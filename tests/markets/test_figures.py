"""A market's figures as expressions, and conduct as a number."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx.markets import Cap, Firm, FixedDemand, IsoelasticDemand, LinearDemand, Market

FIGURES = [
    *("outputs", "profits", "capacity_rents", "sales", "prices", "quantities", "shadow_prices"),
    *("tax_revenue", "concentration"),
]


def read(outcome, name):
    figure = getattr(outcome, name)
    return np.array(list(figure.values()) if isinstance(figure, dict) else figure)


def oligopoly(p):
    firms = [
        Firm("a", 5 * p, capacity=12 * p, transport={"x": 1, "y": p, "z": 2}),
        Firm("b", lambda q: p * q**2 / 4 + cp.abs(q - 3), conduct=p / 2, tax=p),
    ]
    demand = {
        "x": LinearDemand(60, p),
        "y": IsoelasticDemand(900, 1.5 * p),
        "z": lambda q: 40 * p * q**-0.3 - q,
    }
    caps = [Cap("port", 9 * p, regions=["x"], two_sided=True)]
    return Market(firms, demand, caps, tax=p, revenue_tax=p / 10), ["surpluses", "consumer_surplus"]


def fixed_demand(p):
    firms = [
        Firm(n, lambda q, c=c: c * q**2, conduct=0, capacity=4) for n, c in (("a", p), ("b", 3))
    ]
    return Market(firms, FixedDemand(6 * p), [Cap("all", 99)], revenue_tax=p / 5), ["price"]


@pytest.mark.parametrize("build", [oligopoly, fixed_demand])
def test_expressions_are_the_outcomes_figures_and_have_their_derivatives(build):
    p = cp.Parameter(pos=True, value=1.0)
    market, more = build(p)
    ends = []
    for p.value in (1 + 1e-5, 1 - 1e-5, 1.0):
        ends.append(market.solve(tol=1e-11))
    for name in FIGURES + more:
        assert_allclose(market.expression(name).value, read(ends[2], name), rtol=1e-7, atol=1e-9)
        expected = (read(ends[0], name) - read(ends[1], name)) / 2e-5
        assert_allclose(market.sensitivity(p, name), expected, rtol=1e-4, atol=1e-5)


def test_a_price_has_a_derivative_when_the_split_is_not_unique():
    tax = cp.Parameter(value=5.0)
    firms = [Firm(name, 20, capacity=60, conduct="price_taker") for name in "ab"]
    market = Market(firms, LinearDemand(100, 1), tax=tax)
    assert market.sensitivity(tax, of="prices") == pytest.approx([1])
    assert market.gradient("consumer_surplus", tax) == pytest.approx(-75)


def test_the_tax_that_raises_the_most_revenue():
    tax = cp.Parameter(nonneg=True, value=1.0)
    market = Market([Firm("a", 10), Firm("b", 10)], LinearDemand(100, 1), tax=tax)
    design = market.optimize(cp.Maximize(market.expression("tax_revenue")), over=[tax])
    assert design.value == pytest.approx(1350) == design.result.tax_revenue
    assert tax.value == pytest.approx(45, abs=1e-4)


@pytest.mark.parametrize("conduct", [0.2, 0.5, 1])
def test_conduct_scales_the_markup(conduct):
    """With n firms and an elasticity e, (price - cost) / price = conduct / (n e)."""
    firms = [Firm(name, 10, conduct=conduct) for name in "abc"]
    for elasticity in (0.5, 2):
        price = Market(firms, IsoelasticDemand(1000, elasticity)).solve().price
        assert 1 - 10 / price == pytest.approx(conduct / (3 * elasticity))


def test_conduct_is_estimated_from_a_price():
    conduct = cp.Parameter(bounds=[0, 1], value=1.0)
    market = Market([Firm(name, 10, conduct=conduct) for name in "ab"], LinearDemand(100, 1))
    assert market.optimize(cp.Minimize((market.expression("price") - 28) ** 2), conduct).solved
    assert conduct.value == pytest.approx(0.5)


def test_a_start_by_route_and_a_chosen_solver():
    market = oligopoly(1.0)[0]
    first = market.solve()
    assert market.solve(x0=first.sales, solver="CLARABEL").sales == pytest.approx(
        first.sales, abs=1e-5
    )
    with pytest.raises(ValueError, match="NO_SUCH"):
        market.solve(solver="NO_SUCH")


def test_scalars_of_other_array_libraries():
    class Scalar(list):
        ndim = 0

        def __array__(self, dtype=None, copy=None):
            return np.array(self[0], dtype)

        def __float__(self):
            return float(self[0])

    demand, cap = LinearDemand(Scalar([100]), Scalar([1])), Cap("cap", Scalar([40]))
    assert Market([Firm("a", Scalar([10]))], demand, [cap]).solve().price == pytest.approx(60)


def test_bad_input_is_named():
    def market(demand):
        return Market([Firm("a", 1, conduct=0)], demand)

    for ask, words in [
        (lambda: Firm("a", 10, conduct=1.5), "between 0 and 1"),
        (lambda: Firm("a", 10, capacity=np.nan), "missing value"),
        (lambda: market(FixedDemand(1)).expression("revenue"), "must be one of"),
        (lambda: market(FixedDemand(1)).expression("consumer_surplus"), "infinite"),
        (lambda: market(lambda q: q**-2).expression("consumer_surplus"), "infinite"),
        (lambda: market(lambda q: cp.pos(9 - q)).expression("surpluses"), "kink"),
        (lambda: market(dict.fromkeys("xy", FixedDemand(1))).expression("price"), "2 regions"),
    ]:
        with pytest.raises(mvi.ModelError, match=words):
            ask()
