import cvxpy as cp
import numpy as np
import pytest

from mvi_cvx import Game, ModelError, Player

x, y, z = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(name="z")
w = cp.Parameter(name="w", value=1.0)
angles, ring = cp.Variable(3, name="angles"), 0.3 * np.eye(3) - 0.1
bob = Player(y, cp.Minimize(y**2), name="Bob")


def with_ann(loss, constraints=(), shared=(), **roles):
    return Game([Player(x, cp.Minimize(loss), constraints, name="Ann"), bob], shared, **roles)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: with_ann(x**2 - cp.abs(x - y)), r"abs\(x \+ -y\) of player 'Ann'.*other way"),
        (lambda: with_ann(x**2 + y * cp.ceil(x)), "'Ann': ceil.*not supported"),
        (lambda: with_ann(x**2 - cp.abs(x)), r"abs\(x\) of player 'Ann'.*convex"),
        (lambda: with_ann(cp.pos(x**3) + x), "'Ann' is nonsmooth, so it must be a convex"),
        (lambda: with_ann(w * cp.abs(x)), "declaring w with nonneg=True"),
        (lambda: with_ann(x * z), r"x \* z of player 'Ann'.*z, which no player owns"),
        (lambda: with_ann(x, [x >= z]), "'Ann'.*z, which no player owns"),
        (lambda: with_ann(x, shared=[x >= z]), "shared constraint.*z, which no player owns"),
        (lambda: with_ann(x, [x**2 >= 1]), "'Ann' is not convex"),
        (lambda: with_ann(x, shared=[x * y <= 1]), "shared constraint.*not convex.*another game"),
        (lambda: with_ann(x, [x**2 >= y]), "'Ann' is not convex in the player's own"),
        (lambda: with_ann(x, [x**2 == y]), "'Ann' is not convex.*changes the game"),
        (lambda: with_ann(x, [cp.ExpCone(x, y, y)]), "cannot couple players"),
        (lambda: with_ann(x, states={z: z >= x}), "fixed by equations"),
        (lambda: with_ann(x, states={z: x == y}), "do not fix the states z"),
        (lambda: with_ann(x, states={z: [z == x, z == y]}), "2 equations for 1.*Spare"),
        (lambda: with_ann(x, states={angles: angles[0] == x}), "1 equations for 3"),
        (lambda: with_ann(x, states={angles: ring @ angles == x}), "do not fix.*reference angle"),
        (lambda: with_ann(x, states={y: y == x}), "y is owned twice.*'Bob'.*`states`"),
        (lambda: with_ann(x, states={z: z == x}, prices={z: x >= 0}), "`states` and by `prices`"),
        (lambda: with_ann(x, states=[z == x]), "must be a dict"),
        (lambda: with_ann(x, prices={angles[0]: x >= 0}), "whole CVXPY variables"),
        (lambda: with_ann(x, prices={angles: x >= 0}), r"shape \(3,\).*Each row needs one price"),
        (lambda: with_ann(x, prices={z: x >= angles[0]}), "angles, which no player owns"),
        (lambda: with_ann(x, [True]), "must be CVXPY constraints"),
        (lambda: with_ann(x * np.nan), "'Ann'.*NaN"),
        (lambda: Game([bob, Player(y, cp.Minimize(y))]), "y is owned twice.*'Bob'.*player 1"),
        (lambda: Game([bob, Player(x, cp.Minimize(x), name="Bob")]), "Two players are named"),
        (lambda: Game([]), "at least one player"),
        (lambda: Game([x]), "must be a Player"),
        (lambda: Player(x, x**2), "cp.Maximize"),
        (lambda: Player(cp.Variable(2)[0], cp.Minimize(x)), "whole CVXPY variables"),
        (lambda: Player([], cp.Minimize(x)), "no variable"),
        (lambda: Game([Player(cp.Variable(integer=True), cp.Minimize(0))]), "integer"),
    ],
)
def test_a_bad_game_is_named(declare, words):
    with pytest.raises(ModelError, match=words):
        declare()


def test_the_rivals_kinks_and_separable_stacks_are_allowed():
    stacked = np.array([1, 5]) @ cp.hstack([cp.abs(x), cp.abs(y - 1)])
    result = with_ann((x - 2) ** 2 + stacked - cp.abs(y + 3)).solve()
    assert result.x == pytest.approx((1.5, 0), abs=1e-7)
    assert result.payoffs[0] == pytest.approx(0.25 + 1.5 + 5 - 3)


def test_states_are_checked_at_each_value_of_a_parameter():
    slope = cp.Parameter(value=1.0)
    game = with_ann((z - 2) ** 2, states={z: slope * z == x})
    assert game.solve().x[0] == pytest.approx(2)
    slope.value = 0.0
    with pytest.raises(ModelError, match="do not fix"):
        game.solve()
