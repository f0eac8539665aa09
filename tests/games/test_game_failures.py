"""Games and markets that are not solved say why, in the terms in which they were declared."""

import re

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx import Game, ModelError, Player
from mvi_cvx.markets import Cap, Firm, FixedDemand, IsoelasticDemand, Market

x, y, stock = (cp.Variable(nonneg=True, name=name) for name in ("x", "y", "stock"))
a, b, level, toll = (cp.Variable(name=name) for name in ("a", "b", "level", "toll"))


def near_one(own, *constraints):
    return Player(own, cp.Minimize((own - 1) ** 2), constraints, name=own.name().upper())


def unsolved(model, **options):
    with pytest.warns(mvi.ConvergenceWarning):
        result = model.solve(**options)
    assert not re.search(
        r"\b[TgC]\b|constraints\[|multiplier of", f"{result.message}{result.check}"
    )
    return result


@pytest.mark.parametrize("method", ["auto", "ripcm"])
@pytest.mark.parametrize(
    ("game", "named"),
    [
        (
            Game([near_one(x, x <= 77, x >= 2), near_one(y, y >= 3)], [x + y <= 2]),
            ["2.0 <= x of player 'X'", "shared constraint x + y <= 2.0"],
        ),
        (
            Game([near_one(x, x <= 77, x + y <= 1), near_one(y, x + y >= 3)]),
            ["x + y <= 1.0 of player 'X'", "3.0 <= x + y of player 'Y'"],
        ),
        (
            Game([near_one(x), near_one(y)], [level >= 5], states={level: level == 1 - x - y}),
            ["shared constraint 5.0 <= level", "of the state level"],
        ),
        (
            Game([near_one(x, x >= 3), near_one(y)], states={stock: stock == 1 - x - y}),
            ["3.0 <= x of player 'X'", "of the state stock", "bounds"],
        ),
        (
            Game([Player(x, cp.Maximize(toll * x - x**2), [x <= 1])], prices={toll: x >= 3}),
            ["x <= 1.0 of player 0", "3.0 <= x of the price toll"],
        ),
    ],
)
def test_a_conflict_is_named_wherever_its_constraints_stand(game, named, method):
    result = unsolved(game, method=method, max_iter=None if method == "auto" else 50)
    assert result.status == "infeasible" and x.value is None
    assert all(name in result.message for name in named) and "77" not in result.message


def test_multipliers_that_run_off_do_not_excuse_a_constraint():
    """X wants 1 whatever Y does, which leaves Y no room; yet x = 0 would meet every constraint."""
    game = Game([near_one(x), near_one(y, level >= 0.5)], states={level: level == 1 - x - y})
    result = unsolved(game)
    assert result.status == "stalled" and "0.5 <= level of player 'Y'" in result.message


def test_an_odd_power_is_not_taken_for_a_conflict():
    """CVXPY confines a**3 to a >= 0; here only the iterations are lacking."""
    game = Game([near_one(a, a**3 <= b - 9), near_one(b, b <= 1)])
    assert unsolved(game, method="ripcm", max_iter=2).status == "iteration_limit"
    assert game.solve().x == pytest.approx((-2, 1))


@pytest.mark.parametrize(
    ("players", "options", "words"),
    [
        (
            [Player(a, cp.Minimize((a - b) ** 2)), Player(b, cp.Minimize((b - a - 1) ** 2))],
            {},
            "another game",
        ),
        (
            [
                Player(a, cp.Minimize((a - 3 * b) ** 2)),
                Player(b, cp.Minimize((b - 3 * a - 1) ** 2)),
            ],
            {"method": "ripcm"},
            "not monotone",
        ),
        (
            [Player(a, cp.Maximize(cp.log(a - b) + cp.log(b - a))), near_one(b)],
            {},
            "A payoff.*undefined",
        ),
        (
            [near_one(x, x * y >= 4, x <= 1), near_one(y, y <= 1)],
            {},
            r"4.0 <= x \* y of player 'X'",
        ),
    ],
)
def test_advice_fits_a_game(players, options, words):
    assert re.search(words, unsolved(Game(players), **options).message)


def test_errors_fit_a_game():
    kinked = Game([Player(a, cp.Minimize((a - b) ** 2 + cp.abs(a))), near_one(b)])
    with pytest.raises(ModelError, match="cannot take nonsmooth terms"):
        kinked.solve("subgradient_extragradient")
    with pytest.raises(ModelError, match="of player 'Y' holds NaN"):
        Game([near_one(x, x <= 2), near_one(y, y <= np.nan)])
    with pytest.raises(ModelError, match="of player 'Y' is not convex"):
        Game([near_one(y, cp.FiniteSet(y, [1, 2]))])


def test_the_check_names_the_owner_of_a_nameless_variable():
    mine = cp.Variable(2)
    game = Game([near_one(a), Player(mine, cp.Minimize(cp.exp(mine[1]) - 9 * mine[1]), name="Bo")])
    result = unsolved(game, x0=[1, [0, 0]], max_iter=0)
    assert result.check.stationarity.where == f"{mine.name()}[1] of player 'Bo'"


def test_a_market_names_its_caps_capacities_and_demands():
    firms = [Firm("A", 1, capacity=1, conduct="price_taker"), Firm("B", 2, conduct="price_taker")]
    caps = [Cap("loose", 50), Cap("tight", 2, firms=["B"])]
    message = unsolved(Market(firms, {"east": FixedDemand(5)}, caps)).message
    assert "the capacity of 'A', the cap 'tight' and the fixed demand of 'east'" in message


def test_advice_fits_a_market():
    outcome = unsolved(Market([Firm("free", 0)], IsoelasticDemand(100, 1.1)))
    assert "another market" in outcome.message
    assert outcome.check.stationarity.where == "the sales of 'free'"
