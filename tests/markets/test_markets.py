"""Markets against published answers, closed forms and other ways of solving them."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx import problems
from mvi_cvx.markets import Cap, Firm, FixedDemand, IsoelasticDemand, LinearDemand, Market, _network


@pytest.fixture(params=["summed", "lifted"])
def either_form(request, monkeypatch):
    if request.param == "lifted":
        monkeypatch.setattr(_network, "_LIFTED_ROUTES", 1)


def five_firms(c, beta, K, gamma, w=None, a=None, limit=None):
    def cost(i, q):
        change = 0 if w is None else w[i] * cp.abs(q - a[i])
        power = 1 + 1 / beta[i]
        return c[i] * q + K ** (-1 / beta[i]) * q**power / power + change

    firms = [Firm(f"firm {i + 1}", lambda q, i=i: cost(i, q)) for i in range(5)]
    return Market(firms, IsoelasticDemand(5000, gamma), [Cap("limit", limit)] if limit else [])


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("name", ["cournot", "cournot_shared_limit", "cournot_cost_of_change"])
def test_five_firms(name):
    reference = getattr(problems, name)()
    outcome = five_firms(**reference.data).solve()
    assert outcome.solved
    assert reference.error(outcome.x) < 1e-6
    assert list(outcome.shadow_prices.values()) == pytest.approx(reference.multipliers, abs=1e-6)
    assert outcome.price == pytest.approx((5000 / outcome.x.sum()) ** (1 / reference.data["gamma"]))
    if "a" in reference.data:
        assert outcome.outputs["firm 2"] == pytest.approx(51.14, abs=1e-9)


def test_river_basin():
    reference = problems.river_basin()
    a, b, names = reference.data["a"], reference.data["b"], "ABC"
    firms = [Firm(names[i], lambda q, i=i: a[i] * q + b[i] * q**2) for i in range(3)]
    caps = [
        Cap(f"station {k}", 100, firms=dict(zip(names, row, strict=True)))
        for k, row in enumerate(reference.data["emissions"])
    ]
    outcome = Market(firms, LinearDemand(3, 0.01), caps).solve()
    assert reference.error(outcome.x) < 1e-6
    assert_allclose(list(outcome.shadow_prices.values()), reference.multipliers[0], atol=1e-6)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("revenue_tax", [0, 0.5])
def test_spatial_prices(revenue_tax):
    data, cities = problems.spatial_prices().data, ("New York", "Chicago", "Topeka")
    firms = [
        Firm(
            name,
            0,
            capacity=top,
            conduct="price_taker",
            transport=dict(zip(cities, row, strict=True)),
        )
        for name, top, row in zip("AB", data["capacities"], data["costs"], strict=True)
    ]
    demand = dict(zip(cities, map(FixedDemand, data["demands"]), strict=True))
    outcome = Market(firms, demand, revenue_tax=revenue_tax).solve()
    prices = np.array(list(outcome.prices.values()))
    assert_allclose(prices * (1 - revenue_tax), [0.225, 0.153, 0.126], atol=1e-6)
    assert data["costs"].ravel() @ list(outcome.sales.values()) == pytest.approx(153.675, abs=1e-6)
    assert list(outcome.profits.values()) == pytest.approx([0, 0], abs=1e-6)
    assert outcome.consumer_surplus == np.inf


@pytest.mark.parametrize("n", [1, 2, 3, 10, 199, 200, 3000])
def test_linear_cournot(n):
    costs = np.linspace(10, 60, n)
    outcome = Market([Firm(str(i), c) for i, c in enumerate(costs)], LinearDemand(100, 2)).solve()
    # The price if just the k cheapest firms sell; the lowest of these is the equilibrium's.
    price = min((100 + np.cumsum(costs)) / np.arange(2, n + 2))
    outputs = np.maximum(price - costs, 0) / 2
    assert_allclose(outcome.x, outputs, atol=1e-7)
    assert outcome.price == pytest.approx(price)
    assert_allclose(list(outcome.profits.values()), 2 * outputs**2, atol=1e-6)
    assert outcome.consumer_surplus == pytest.approx(outputs.sum() ** 2)
    assert outcome.concentration == pytest.approx(outputs @ outputs / outputs.sum() ** 2)


@pytest.mark.parametrize(("n", "elasticity"), [(1, 2.0), (3, 0.5), (2, 1.0), (400, 0.3)])
@pytest.mark.parametrize("scale", [1e-4, 1e7])
def test_isoelastic_markup(n, elasticity, scale):
    firms = [Firm(str(i), 4) for i in range(n)]
    outcome = Market(firms, IsoelasticDemand(scale, elasticity)).solve()
    assert outcome.price == pytest.approx(4 / (1 - 1 / (n * elasticity)))
    assert np.isfinite(outcome.consumer_surplus) == (elasticity > 1)


def test_a_leader_with_a_fringe_a_capacity_and_taxes():
    firms = [Firm("big", 6, tax=1), Firm("fringe", 2, capacity=10, conduct="price_taker")]
    outcome = Market(firms, LinearDemand(100, 1), tax=1, revenue_tax=0.2).solve()
    assert outcome.outputs == pytest.approx({"big": 40, "fringe": 10})
    assert outcome.capacity_rents == pytest.approx({"big": 0, "fringe": 0.8 * 50 - 3})
    assert outcome.profits == pytest.approx({"big": 32 * 40, "fringe": 370})
    assert outcome.tax_revenue == pytest.approx(90 + 0.2 * 50 * 50)


@pytest.mark.parametrize(
    ("demand", "output", "surplus"),
    [
        (lambda q: cp.exp(-q / 7), 7, 7 - 14 / np.e),
        (lambda q: 12 - q**2, 2, 16 / 3),
        (lambda q: q**-0.9 - 0.1, 1, 9),
        (lambda q: 1 - cp.log(q), 1, 1),
    ],
)
def test_a_users_own_demand(demand, output, surplus):
    outcome = Market([Firm("only", 0)], demand).solve()
    assert outcome.x == pytest.approx([output])
    assert outcome.consumer_surplus == pytest.approx(surplus)


def test_surplus_is_infinite_where_the_area_diverges():
    outcome = Market([Firm("a", 1), Firm("b", 1)], lambda q: 8 / q).solve()
    assert outcome.x == pytest.approx([2, 2])
    assert outcome.consumer_surplus == np.inf


@pytest.mark.usefixtures("either_form")
def test_a_local_peak_of_profit_is_left_for_the_highest():
    def demand(q):
        return 3 + 7 * cp.exp(-(q**2)) - q / 20

    outcome = Market([Firm("only", 0)], demand, [Cap("loose", 100)]).solve(x0=[0.9])
    assert outcome.x == pytest.approx([30])
    assert Market([Firm("only", 0, capacity=1.55)], demand).solve(x0=[1.55]).x[0] < 1.1


def test_kinked_costs_in_many_regions():
    rng = np.random.default_rng(0)
    knees, regions = rng.uniform(1, 9, 60), [str(k) for k in range(50)]
    firms = [Firm(str(i), lambda q, a=a: q * q + 3 * cp.abs(q - a)) for i, a in enumerate(knees)]
    outcome = Market(firms, dict.fromkeys(regions, LinearDemand(16, 1))).solve()
    # Each firm spreads its output evenly, so 2 q ± 3 = price - q / 50 off the kink.
    price = 16 - outcome.x.sum() / 50
    assert_allclose(outcome.x, np.clip(knees, (price - 3) / 2.02, (price + 3) / 2.02), atol=1e-6)


def test_a_monopoly_on_inelastic_demand_has_no_equilibrium():
    with pytest.warns(mvi.ConvergenceWarning):
        outcome = Market([Firm("only", 1)], IsoelasticDemand(10, 0.5)).solve(max_iter=300)
    assert not outcome.solved
    assert np.isnan([outcome.price, outcome.profits["only"], outcome.consumer_surplus]).all()


def test_demand_beyond_capacity_is_infeasible():
    firm = Firm("only", 1, capacity=1, conduct="price_taker")
    with pytest.warns(mvi.ConvergenceWarning):
        outcome = Market([firm], FixedDemand(2), [Cap("cap", 5)]).solve()
    assert outcome.status == "infeasible"
    assert np.isnan(outcome.shadow_prices["cap"])
    assert "infeasible" in repr(outcome)


@pytest.mark.usefixtures("either_form")
@given(st.integers(0, 2**31))
def test_a_network_maximises_its_potential(seed):
    """With linear demand the equilibrium solves one convex program, which CVXPY is given."""
    rng = np.random.default_rng(seed)
    names, regions = "ABCD", "xyz"
    a, b, c = rng.uniform(40, 80, 3), rng.uniform(0.5, 2, 3), rng.uniform(1, 20, 4)
    knee, top, dirt = rng.uniform(2, 15, 4), rng.uniform(10, 40, 4), rng.uniform(0.2, 1, 4)
    freight, flow, cournot = rng.uniform(0, 8, (4, 3)), rng.normal(size=3), rng.random(4) < 0.6

    def cost(i, q):
        return c[i] * q + 0.1 * q * q + 4 * cp.pos(q - knee[i])

    firms = [
        Firm(
            names[i],
            lambda q, i=i: cost(i, q),
            capacity=top[i],
            conduct="cournot" if cournot[i] else "price_taker",
            transport=dict(zip(regions, freight[i], strict=True)),
        )
        for i in range(4)
    ]
    caps = [
        Cap("emissions", 25, firms=dict(zip(names, dirt, strict=True))),
        Cap("line", 3, regions=dict(zip(regions, flow, strict=True)), two_sided=True),
        Cap("port", 2, routes=[("A", "x"), ("B", "y")]),
    ]
    outcome = Market(firms, dict(zip(regions, map(LinearDemand, a, b), strict=True)), caps).solve()

    s = cp.Variable((4, 3), nonneg=True)
    q, sold = cp.sum(s, axis=1), cp.sum(s, axis=0)
    costs = c @ q + 0.1 * cp.sum_squares(q) + 4 * cp.sum(cp.pos(q - knee)) + cp.vdot(freight, s)
    welfare = a @ sold - b @ sold**2 / 2 - cournot @ s**2 @ b / 2 - costs
    limits = [dirt @ q <= 25, flow @ sold <= 3, flow @ sold >= -3, s[0, 0] + s[1, 1] <= 2, q <= top]
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Maximize(welfare), limits).solve(cp.CLARABEL, **tight)
    assert_allclose(outcome.x, q.value, atol=1e-5)
    assert_allclose(list(outcome.prices.values()), a - b * sold.value, atol=1e-5)
    duals = [limit.dual_value for limit in limits]
    expected = [duals[0], duals[1] - duals[2], duals[3]]
    assert_allclose(list(outcome.shadow_prices.values()), expected, atol=1e-5)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("rate", [0.0, 3.0])
def test_tax_pass_through(rate):
    n, tax = 4, cp.Parameter(nonneg=True, value=rate)
    market = Market([Firm(str(i), 10) for i in range(n)], LinearDemand(100, 2), tax=tax)
    output = market.solve().x[0]
    assert_allclose(market.sensitivity(tax), [-1 / (2 * (n + 1))] * n, rtol=1e-6)
    assert_allclose(market.sensitivity(tax, "prices"), [n / (n + 1)], rtol=1e-6)
    assert_allclose(market.sensitivity(tax, "profits"), [-2 * output / (n + 1)] * n, rtol=1e-6)
    assert tax.value == rate


def test_every_number_can_be_a_parameter():
    values = np.array([3, 9, 0.5, 1, 0.4, 2, 5, 60, 1.5, 300, 1.3, 30, 1.2, 0.7, 0.1])

    def declare(v):
        firms = [
            Firm("a", v[0], capacity=v[1], tax=v[2], transport={"x": v[3], "y": 0}),
            Firm("b", lambda q: v[4] * q**2 + v[5] * cp.abs(q - v[6])),
            Firm("c", lambda q: 4 * q + v[5] * cp.abs(q - 3)),
        ]
        demand = {"x": LinearDemand(v[7], v[8]), "y": IsoelasticDemand(v[9], v[10])}
        cap = Cap("cap", v[11], firms={"a": 1, "b": v[12], "c": 1})
        return Market(firms, demand, [cap], tax=v[13], revenue_tax=v[14])

    p = cp.Parameter(len(values), nonneg=True)
    market = declare(p)
    for factor in (1.1, 1.0):
        p.value = factor * values
        outcome, expected = market.solve(), declare(factor * values).solve()
        assert outcome.sales == pytest.approx(expected.sales, abs=1e-6)
        assert outcome.profits == pytest.approx(expected.profits)
    slopes = market.sensitivity(p, "prices")
    ends = [list(declare(values * (1 + h)).solve().prices.values()) for h in (1e-4, -1e-4)]
    assert_allclose(slopes @ values, np.subtract(*ends) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_lambdas_made_in_a_loop_are_kept_copied_and_swept(duplicate):
    tax = cp.Parameter(value=0.0)
    firms = [Firm(str(c), lambda q: (c + tax) * q + cp.pos(q - 50)) for c in (10, 40)]  # noqa: B023
    market = Market(firms, lambda q: 110 - q)
    assert market.solve().x == pytest.approx([130 / 3, 40 / 3])
    twin, its_tax = duplicate((market, tax))
    swept = twin.sweep({its_tax: [10, 40]})
    assert_allclose(swept.x, [[40, 10], [30, 0]], atol=1e-7)
    assert_allclose(swept.stack("price"), [60, 80])


def test_the_outcome_prints_tabulates_and_plots():
    firms = [Firm("$a_$", 10), Firm("b", 10, transport={"_y": 0})]
    demand = {"x": LinearDemand(40, 1), "_y": LinearDemand(70, 1)}
    seen = []
    market = Market(firms, demand, [Cap("loose", 1000)])
    outcome = market.solve("ripcm", x0={"$a_$": 1, "b": 2}, callback=lambda now: seen.append(now.x))
    assert seen[-1] == pytest.approx([35, 20], abs=1e-4)
    assert str(outcome).splitlines()[2].split() == ["$a_$", "35", "0.636364", "625", "0"]
    regions = pd.DataFrame(outcome.rows("regions")).set_index("region")
    assert_allclose(regions.loc["_y"], [40, 30, 800, 0.5])
    assert pd.DataFrame(outcome.rows("sales"))["sales"].tolist() == pytest.approx([15, 20, 20])
    ax = outcome.plot()
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([15, 0, 20, 20])
    assert len(ax.get_legend().texts) == 2
    with pytest.raises(ValueError, match="read `prices`"):
        _ = outcome.price


def test_the_outcome_shows_as_tables_in_a_notebook():
    firms = [Firm(f"<i>{index}", 10) for index in range(32)]
    shown = Market(firms, {"a&b": LinearDemand(100, 1)}).solve()._repr_html_()
    assert shown.count("<table>") == 2 and "... and 2 more" in shown
    assert "&lt;i&gt;29" in shown and "a&amp;b" in shown and "<i>" not in shown


def test_the_outcome_says_whether_it_is_proved():
    linear, curved = (
        Market([Firm("A", 10)], d).solve() for d in (LinearDemand(100, 1), lambda q: 85 - q**2)
    )
    assert linear.proved and "proved" in linear.message
    assert curved.solved and not curved.proved and "searched" in curved.message
