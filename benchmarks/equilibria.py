"""Equilibrium models, each at two sizes, beside the best peer that runs here.

Our time runs from the declaration to a checked answer. Errors are measured apart from the library.
The figure is our time over the peer's. `python -m benchmarks.equilibria tiny` only tries the code.
"""

import sys
from statistics import mean, median

import cvxpy as cp
import numpy as np
from scipy.optimize import root

import mvi_cvx as mvi
from benchmarks.city import city
from benchmarks.economies import ces_economy
from benchmarks.equilibrium_models import LogitMarket, gas_market, platoon
from benchmarks.harness import installed, report, skip, timed


def beside(name, ours, theirs, peer, errors, target=""):
    detail = f"ours {ours:.3g} s, {peer} {theirs:.3g} s; {errors}"
    report(name, f"{ours / theirs:.2f}x the peer", target, detail)


def solved(model, **options):
    result = model.solve(**options)
    if not result.solved:
        raise RuntimeError(result.message)
    return result


def best_of(repeats, action):
    return min((timed(action) for _ in range(repeats)), key=lambda run: run[0])


def economy(sectors):
    """MINPACK gets the square system, without the numeraire and its market, and the same start."""
    model = ces_economy(sectors, shock=0.5)
    free = model.lower < model.upper

    def point(unknowns):
        x = model.start.copy()
        x[free] *= unknowns
        return x

    def by_minpack():
        with np.errstate(all="ignore"):
            return point(root(lambda u: model.F(point(u))[free], np.ones(free.sum()), tol=1e-12).x)

    ours, result = best_of(3, lambda: solved(model.problem(), x0=model.start))
    theirs, x = best_of(3, by_minpack)
    errors = f"residuals {model.error(result.x):.0e}, {model.error(x):.0e}"
    beside(f"CES economy, {model.start.size} unknowns", ours, theirs, "MINPACK", errors)


def network(side, zones):
    """With junction delays there is no twin, and the peer's time is that for the plain network."""

    def equilibrium(town):
        problem, flow = town.problem()
        solved(problem)
        return flow.value

    def by_clarabel():
        twin, flow = plain.twin()
        twin.solve("CLARABEL")
        return flow.value

    plain = city(side, zones)
    theirs, their_flow = timed(by_clarabel)
    for name, town in ("city", plain), ("city with junctions", city(side, zones, junctions=True)):
        ours, flow = timed(lambda town=town: equilibrium(town))
        errors = f"gaps {town.relative_gap(flow):.0e}, {plain.relative_gap(their_flow):.0e}"
        target = "<= 1.5x" if town is plain else ""
        beside(f"{name}, {town.tail.size * zones} flows", ours, theirs, "Clarabel", errors, target)


def gas(nodes):
    declaring, (game, price, twin, demand) = timed(lambda: gas_market(nodes))
    ours, _ = timed(lambda: solved(game))
    prices = price.value
    theirs, _ = timed(lambda: twin.solve("CLARABEL"))
    errors = f"prices differ by {np.abs(prices / demand.value - 1).max():.0e}"
    beside(f"gas market, {nodes} nodes", declaring + ours, theirs, "Clarabel", errors, "<= 2x")


def logit(firms):
    """The peer is the iteration that is made for this one model, and it proves no best reply."""
    market = LogitMarket(firms)
    ours, result = timed(lambda: solved(market.game()))
    theirs, prices = best_of(3, market.by_fixed_point)
    errors = f"errors {market.error(np.concatenate(result.x)):.0e}, {market.error(prices):.0e}"
    beside(f"logit prices, {4 * firms} products", ours, theirs, "the ζ iteration", errors)


def bimatrix(actions, games=21):
    """Medians over random games, beside Lemke's method and Lemke and Howson's with restarts."""
    name = f"bimatrix games, {actions} actions"
    if not installed("quantecon"):
        return skip(name, "QuantEcon")
    from quantecon.game_theory import NormalFormGame, lemke_howson
    from quantecon.optimize import lcp_lemke

    def by_us(A, B):
        x, y = cp.Variable(actions, nonneg=True), cp.Variable(actions, nonneg=True)
        limits = [cp.sum(x) == 1, cp.sum(y) == 1]
        return solved(mvi.Problem([x, y], [-A @ y, -B.T @ x], constraints=limits)).x

    def by_lemke(A, B):
        sums, zeros = np.kron(np.eye(2), np.ones(actions)), np.zeros(A.shape)
        losses = np.block([[zeros, 2 - A], [2 - B.T, zeros]])
        M = np.block([[losses, -sums.T], [sums, np.zeros((2, 2))]])
        found = lcp_lemke(M, np.append(np.zeros(2 * actions), [-1, -1]), max_iter=100_000)
        return np.split(found.z[:-2], 2)

    def by_lemke_howson(A, B):
        return lemke_howson(NormalFormGame(np.stack([A, B], axis=2)), capping=10)

    def measured(solver):
        solver(*payoffs[0])  # Numba compiles at the first call.
        runs = [timed(lambda A=A, B=B: solver(A, B)) for A, B in payoffs]
        regrets = [
            max(max(A @ y) - x @ A @ y, max(x @ B) - x @ B @ y)
            for (A, B), (_, (x, y)) in zip(payoffs, runs, strict=True)
        ]
        return median(seconds for seconds, _ in runs), max(regrets)

    payoffs = np.random.default_rng(0).random((games, 2, actions, actions))
    ours, regret = measured(by_us)
    for peer, solver in ("lcp_lemke", by_lemke), ("lemke_howson", by_lemke_howson):
        theirs, their_regret = measured(solver)
        target = "<= 3x + 20 ms" if solver is by_lemke and actions == 60 else ""
        beside(name, ours, theirs, peer, f"worst regrets {regret:.0e}, {their_regret:.0e}", target)


def control(vehicles, horizon, target="", steps=200):
    """The mean step of the closed loop, the first included, beside DAQP's cold solve.

    Steps at which DAQP runs out of iterations are counted, and left out of both means.
    """
    plant, inputs = platoon(vehicles, horizon), vehicles * horizon
    if not installed("daqp"):
        return skip(f"control, {inputs} inputs", "DAQP")
    import daqp

    lower = np.append(-np.ones(inputs), np.full(plant.b.size, -1e30))

    def by_daqp(state, goal):
        upper = np.append(np.ones(inputs), plant.b + plant.E @ state)
        q = plant.F @ (state - goal)
        return daqp.solve(plant.H, q, plant.A, upper, lower, is_avi=True, iter_limit=2_000)

    def closed_loop(as_game):
        (model, state, goal), runs = plant.model(as_game), []

        def step(*values):
            state.value, goal.value = values
            ours, result = timed(lambda: solved(model))
            theirs, (u, _, flag, _) = timed(lambda: by_daqp(*values))
            if flag == 1:
                runs.append((ours, theirs, np.abs(np.hstack(result.x) - u).max()))
            return np.hstack(result.x)

        plant.drive(step, steps)
        return zip(*runs, strict=True)

    for form in "Problem", "Game":
        ours, theirs, differences = closed_loop(as_game=form == "Game")
        name = f"control as a {form}, {inputs} inputs"
        errors = (
            f"{max(differences):.0e} apart; DAQP failed at {steps - len(ours)} of {steps} steps"
        )
        beside(name, mean(ours), mean(theirs), "DAQP", errors, target)


#: Each model's two sizes, and then a tiny one.
SIZES = {
    economy: [(50,), (400,), (5,)],
    network: [(12, 10), (16, 38), (4, 3)],
    gas: [(10,), (40,), (4,)],
    logit: [(5,), (25,), (2,)],
    bimatrix: [(60,), (100,), (8, 3)],
    control: [(4, 10, "<= 4x"), (10, 20, "<= 0.5x"), (2, 4, "", 30)],
}


def main(tiny=False):
    for benchmark, sizes in SIZES.items():
        for size in sizes[2:] if tiny else sizes[:2]:
            benchmark(*size)


if __name__ == "__main__":
    main(tiny="tiny" in sys.argv)
