"""Games and markets: beside NashOpt and a Problem written by hand, and growth with their size."""

import time
import warnings

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi
from benchmarks.harness import installed, isolated, peak_memory, report, skip, timed
from mvi_cvx import problems
from mvi_cvx.markets import Firm, IsoelasticDemand, Market


def profit(i, q, total, c, beta, K, gamma):
    cost = c[i] * q + beta[i] / (1 + beta[i]) * K ** (-1 / beta[i]) * q ** (1 + 1 / beta[i])
    return (5000 / total) ** (1 / gamma) * q - cost


def five_firms_here(data):
    q = [cp.Variable(nonneg=True) for _ in range(5)]
    total = sum(q)
    players = [mvi.Player(q[i], cp.Maximize(profit(i, q[i], total, **data))) for i in range(5)]
    return np.array(mvi.Game(players).solve().x)


def five_firms_by_nashopt(data):
    from nashopt import GNEP

    losses = [lambda q, i=i: -profit(i, q[i], q.sum(), **data) for i in range(5)]
    game = GNEP([1] * 5, losses, lb=np.zeros(5))
    return np.array(game.solve(x0=np.full(5, 10.0), verbose=0).x)


def five_firms(peer):
    """Seconds for a process's first declaration and solve, for the best later one, and error."""
    __import__("nashopt" if peer else "mvi_cvx._games")
    reference = problems.cournot()
    solve = five_firms_by_nashopt if peer else five_firms_here
    runs = [timed(lambda: solve(reference.data)) for _ in range(4)]
    return runs[0][0], min(seconds for seconds, _ in runs[1:]), reference.error(runs[0][1])


def many_firms(count, own_functions):
    """Seconds and added peak memory from declaration to answer, and the first-order error."""
    rng = np.random.default_rng(0)
    linear, quadratic = rng.uniform(5, 30, count), rng.uniform(0.5, 2, count) * own_functions
    capacity = rng.uniform(2, 10, count)

    def solve(count):
        costs = [
            (lambda q, c=c, d=d: c * q + d * q**2) if own_functions else c
            for c, d in zip(linear[:count], quadratic, strict=False)
        ]
        firms = [Firm(f"firm {i}", cost, capacity=capacity[i]) for i, cost in enumerate(costs)]
        return Market(firms, IsoelasticDemand(100 * count, 1.1)).solve()

    solve(5)
    before = peak_memory()
    seconds, outcome = timed(lambda: solve(count))
    memory = peak_memory() - before
    if not outcome.solved:
        raise RuntimeError(outcome.message)
    q, total = outcome.x, outcome.x.sum()
    margin = (
        (100 * count / total) ** (1 / 1.1) * (1 - q / (1.1 * total)) - linear - 2 * quadratic * q
    )
    return seconds, memory, np.abs(q - np.clip(q + margin, 0, capacity)).max()


def fleet(count):
    """The base load by hour, and each vehicle's need and charging rate."""
    rng = np.random.default_rng(0)
    base = 7 + 2 * np.cos(np.arange(24) * np.pi / 12)
    return base, rng.uniform(10, 30, count), rng.uniform(2, 5, count)


def declared_vehicles(count):
    """The players and the shared constraints: all CVXPY's work, and none of ours."""
    base, need, top = fleet(count)
    plans = [cp.Variable(24, bounds=[0, rate]) for rate in top]
    total = sum(plans)
    price = 0.0125 * (base + total / count)
    players = [
        mvi.Player(x, cp.Minimize(price @ x + 0.003 * cp.sum_squares(x)), [cp.sum(x) == energy])
        for x, energy in zip(plans, need, strict=True)
    ]
    return players, [total <= 1.5 * count]


def vehicles_as_game(count):
    result = mvi.Game(*declared_vehicles(count)).solve()
    return result, np.array(result.x)


def vehicles_in_a_list(count):
    """The same variables and constraints, with T derived and the total lifted by hand."""
    base, need, top = fleet(count)
    plans, total = [cp.Variable(24, bounds=[0, rate]) for rate in top], cp.Variable(24)
    T = [*((0.006 + 0.0125 / count) * x for x in plans), 0.0125 * (base + total / count)]
    limits = [cp.sum(x) == energy for x, energy in zip(plans, need, strict=True)]
    limits += [sum(plans) == total, total <= 1.5 * count]
    result = mvi.Problem([*plans, total], T, None, limits).solve()
    return result, np.array(result.x[:-1])


def vehicles_in_a_matrix(count):
    """Also vectorised by hand, into one variable and three constraints."""
    base, need, top = fleet(count)
    plans = cp.Variable((count, 24), bounds=[0, np.outer(top, np.ones(24))])
    total = cp.Variable(24)
    T = [(0.006 + 0.0125 / count) * plans, 0.0125 * (base + total / count)]
    limits = [cp.sum(plans, axis=1) == need, cp.sum(plans, axis=0) == total, total <= 1.5 * count]
    result = mvi.Problem([plans, total], T, None, limits).solve()
    return result, result.x[0]


def vehicles(count, repeats):
    """The best seconds, declaration included, of each way; and how far their answers differ."""
    seconds, answers = [], []
    for way in (vehicles_as_game, vehicles_in_a_list, vehicles_in_a_matrix):
        way(20)
        runs = [timed(lambda way=way: way(count)) for _ in range(repeats)]
        result, plans = runs[0][1]
        if not result.solved:
            raise RuntimeError(result.message)
        seconds.append(min(run[0] for run in runs))
        answers.append(plans)
    return *seconds, np.ptp(answers, axis=0).max()


def in_cvxpy(count, repeats):
    """Each `cp.Minimize` asks every term of the total whether it is complex: quadratic work."""
    return min(timed(lambda: declared_vehicles(count))[0] for _ in range(repeats))


def logit_game():
    """Five firms price four products each, for 200 kinds of buyer with mixed logit demand."""
    rng = np.random.default_rng(0)
    cost, mean = rng.uniform(1, 3, 20), rng.normal(2, 1, 20)
    taste = np.exp(0.3 * rng.normal(size=200))
    value = mean + 0.5 * rng.normal(size=(200, 2)) @ rng.normal(size=(2, 20))
    owned = np.arange(20).reshape(5, 4)
    prices = [cp.Variable(4, bounds=[cost[own], None]) for own in owned]
    appeal = [
        cp.exp(value[:, own] - cp.outer(taste, p)) for own, p in zip(owned, prices, strict=True)
    ]
    total = 1 + sum(cp.sum(each, axis=1) for each in appeal)
    return mvi.Game(
        mvi.Player(p, cp.Maximize(cp.sum((each @ (p - cost[own])) / total) / 200))
        for own, p, each in zip(owned, prices, appeal, strict=True)
    )


def logit():
    """Seconds until the last iteration and after it, in the quickest of three fresh games."""

    def once():
        game, marks = logit_game(), []
        began = time.perf_counter()
        result = game.solve(callback=lambda _: marks.append(time.perf_counter()))
        if not result.solved:
            raise RuntimeError(result.message)
        return marks[-1] - began, time.perf_counter() - marks[-1]

    return min((once() for _ in range(3)), key=sum)


def logit_cut_short():
    """The seconds that a time limit half way through the search allows, and those taken."""
    solve, search = logit()
    game, limit = logit_game(), solve + search / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mvi.ConvergenceWarning)
        seconds, result = timed(lambda: game.solve(time_limit=limit))
    return limit, seconds, str(result.status)


def generalised_games():
    _, (game, in_list, in_matrix, difference) = isolated(vehicles, 200, 3)
    detail = f"{game:.2f} s / {in_list:.2f} s; answers differ by {difference:.0e}"
    report("200 vehicles: Game / lifted Problem", f"{game / in_list:.1f}x", "at most 2x", detail)
    detail = f"{game:.2f} s / {in_matrix:.2f} s"
    report("  the same, in one matrix variable", f"{game / in_matrix:.1f}x", "at most 2x", detail)
    _, (large, _, in_matrix, _) = isolated(vehicles, 2_000, 3)
    detail = f"{large:.2f} s / {game:.2f} s; 2,000 by hand, in a matrix, {in_matrix:.2f} s"
    report("2,000 / 200 vehicles, as a Game", f"{large / game:.1f}x", "at most 15x", detail)
    (_, small_part), (_, large_part) = isolated(in_cvxpy, 200, 3), isolated(in_cvxpy, 2_000, 3)
    ratio = (large - large_part) / (game - small_part)
    detail = f"CVXPY takes {large_part:.2f} s / {small_part:.2f} s to build the expressions"
    report("  the same, without CVXPY's part", f"{ratio:.1f}x", "", detail)
    _, (limit, seconds, status) = isolated(logit_cut_short)
    detail = f"{seconds:.3f} s / {limit:.3f} s; {status}"
    report("mixed logit: time taken / time_limit", f"{seconds / limit:.1f}x", "", detail)
    _, (solve, search) = isolated(logit)
    detail = f"{search:.3f} s / {solve:.3f} s"
    report(
        "mixed logit: search for replies / solve", f"{search / solve:.1f}x", "at most 3x", detail
    )


def main():
    generalised_games()
    _, (first, later, error) = isolated(five_firms, False)
    detail = f"{1e3 * later:.0f} ms when repeated; error {error:.0e}"
    report("five-firm game, declaration to answer", f"{1e3 * first:.0f} ms", "", detail)
    if installed("nashopt") and installed("qpsolvers"):
        _, (peer_first, peer_later, error) = isolated(five_firms, True)
        detail = f"NashOpt {peer_first:.2f} s, given a start; error {error:.0e}"
        report("  share of NashOpt's time", f"{first / peer_first:.3f}", "under 0.1", detail)
        detail = f"NashOpt {peer_later:.2f} s"
        report("  the same, when repeated", f"{later / peer_later:.3f}", "under 0.1", detail)
    else:
        skip("  share of NashOpt's time", "NashOpt")

    for own_functions, costs in ((False, "unit costs"), (True, "cost functions")):
        _, small = isolated(many_firms, 1_000, own_functions)
        _, large = isolated(many_firms, 10_000, own_functions)
        name = f"10,000 / 1,000 firms, {costs}"
        detail = f"{large[0]:.2f} s / {small[0]:.2f} s; error {large[2]:.0e}"
        report(f"{name}: time", f"{large[0] / small[0]:.1f}x", "at most 15x", detail)
        detail = f"{large[1] / 1e6:.0f} MB / {small[1] / 1e6:.1f} MB added to the peak"
        report(f"{name}: memory", f"{large[1] / max(small[1], 1):.1f}x", "at most 15x", detail)


if __name__ == "__main__":
    main()
