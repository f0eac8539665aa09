"""Games of each kind, from published data or a seed.

Each is a function of the array library, so that one statement gives both the CVXPY declaration and
plain NumPy functions, on which SciPy finds best responses with no help from the package.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import fsolve, minimize

import mvi_cvx as mvi

ALIKE = ("sum", "log", "exp", "hstack", "maximum", "minimum", "abs")
CVXPY = SimpleNamespace(
    **{name: getattr(cp, name) for name in ALIKE},
    norm=cp.norm,
    times=cp.multiply,
    sum_largest=cp.sum_largest,
)
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ALIKE},
    times=np.multiply,
    norm=np.linalg.norm,
    sum_largest=lambda a, k: np.sort(a)[-k:].sum(),
)


def nothing(*_):
    return []


@dataclass
class Statement:
    """Functions of (library, choices, states, prices); limits are <= 0 and equations == 0."""

    boxes: list  # (size, low, high) for each player
    loss: callable  # also takes the player's number, first
    limits: callable = nothing  # likewise
    equations: callable = nothing  # likewise
    shared: callable = nothing
    states: int = 0
    state_equations: callable = nothing
    prices: int = 0
    excess_demand: callable = nothing
    free_prices: bool = False

    def game(self, units=None, weights=None):
        """Each player's choice is measured in their unit, and their loss times their weight."""
        x = [
            cp.Variable(
                size, bounds=[low, high] if units is None else [low / units[i], high / units[i]]
            )
            for i, (size, low, high) in enumerate(self.boxes)
        ]
        s, p = (cp.Variable(size) if size else None for size in (self.states, self.prices))
        point = CVXPY, x if units is None else [u * v for u, v in zip(units, x, strict=True)], s, p
        players = [
            mvi.Player(
                own,
                cp.Minimize(
                    self.loss(i, *point) if weights is None else weights[i] * self.loss(i, *point)
                ),
                [row <= 0 for row in self.limits(i, *point)]
                + [row == 0 for row in self.equations(i, *point)],
            )
            for i, own in enumerate(x)
        ]
        clearing = [r == 0 if self.free_prices else r <= 0 for r in self.excess_demand(*point)]
        return mvi.Game(
            players,
            [row <= 0 for row in self.shared(*point)],
            states={s: [row == 0 for row in self.state_equations(*point)]} if self.states else None,
            prices={p: clearing} if self.prices else None,
        )

    def assert_equilibrium(self, result, starts=2):
        """Everything is feasible, markets clear, and SLSQP finds no gain for any player."""
        assert result.solved, result.message
        x, s, p = list(result.x), *(v[0] if v else None for v in (result.states, result.prices))
        excess = flat(self.excess_demand(NUMPY, x, s, p))
        assert np.abs(flat(self.state_equations(NUMPY, x, s, p))).max(initial=0) < 1e-6
        if self.prices:
            slack = excess if self.free_prices else np.minimum(p, -excess)
            assert np.abs(slack).max() < 1e-6
        for i in range(len(x)):
            now, best = self._best_loss(i, x, s, p, starts)
            assert best > now - 1e-6 * (1 + abs(now)), f"player {i} gains {now - best}"

    def _best_loss(self, i, x, s, p, starts):
        def point(u):
            choices = [*x[:i], u, *x[i + 1 :]]
            if not self.states:
                return NUMPY, choices, s, p
            found, *_ = fsolve(
                lambda t: flat(self.state_equations(NUMPY, choices, t, p)),
                s,
                full_output=True,
                xtol=1e-12,
            )
            misfit = np.abs(flat(self.state_equations(NUMPY, choices, found, p))).max()
            return NUMPY, choices, found if misfit < 1e-8 else np.nan * s, p

        def loss(u):
            return float(np.nan_to_num(np.sum(self.loss(i, *point(u))), nan=1e30, posinf=1e30))

        def room(u):
            at = point(u)
            return -flat([*self.limits(i, *at), *self.shared(*at), -1.0])

        def misfit(u):
            return flat(self.equations(i, *point(u)))

        def feasible(u, slack):
            return room(u).min() > -slack and np.abs(misfit(u)).max(initial=0) < slack

        size, low, high = self.boxes[i]
        assert feasible(x[i], 1e-6) and (low - 1e-9 <= x[i]).all() and (x[i] <= high + 1e-9).all()
        constraints = [{"type": "ineq", "fun": room}]
        constraints += [{"type": "eq", "fun": misfit}] * bool(misfit(x[i]).size)
        bounds = np.column_stack([np.broadcast_to(end, size) for end in (low, high)])
        rng, best = np.random.default_rng(i), np.inf
        for spread in np.linspace(0.01, 1, starts):
            start = np.clip(x[i] + spread * (np.abs(x[i]) + 0.1) * rng.normal(size=size), low, high)
            with np.errstate(all="ignore"):
                u = minimize(
                    loss, start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-11
                ).x
                best = min(best, loss(u) if feasible(u, 1e-8) else np.inf)
        return loss(x[i]), best


def flat(rows):
    return np.concatenate([np.zeros(0), *map(np.ravel, rows)])


def others(x, i):
    return [*x[:i], *x[i + 1 :]]


INF = np.inf

# The test problems of Facchinei and Kanzow (2010), or seeded ones of the same form.


def internet(privileged=True, narrow=False):
    """A1, A2 and A14."""

    def loss(i, m, x, s, p):
        free = 1 - sum(x)[0]
        return -x[i][0] / sum(x)[0] * (free**2 if narrow and 1 <= i <= 4 else free)

    def limits(i, m, x, s, p):
        floor = [0.99 - sum(x)] * (narrow and i in (4, 5))
        return [] if privileged and i == 0 else [sum(x) - 1, *floor]

    boxes = [(1, 0.3, 0.5) if privileged else (1, 0.01, INF), *[(1, 0.01, INF)] * 9]
    if narrow:
        boxes[8:] = (1, 0.01, 0.06), (1, 0.01, 0.05)
    return Statement(boxes, loss, limits)


A3 = (
    [[[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[11, -1], [-1, 9]], [[48, 39], [39, 53]]],
    [
        [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]],
        [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]],
        [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]],
    ],
)
A5 = (
    [[[20, 6, 0], [6, 6, -1], [0, -1, 8]], [[11, 1], [1, 7]], [[28, 14], [14, 29]]],
    [
        [[-1, -2, -4, -3], [0, -3, 0, -4], [0, 1, 9, 6]],
        [[-1, 0, 0, -7, 4], [-2, -3, 1, 4, 11]],
        [[-4, 0, 9, -7, 4], [-3, -4, 6, 4, 11]],
    ],
)


def three_quadratics(data=A3, low=-10.0, varying=False, curved=False):
    """A3 to A6."""
    linear = [[1, -2, -3], [1, 2], [1, -2]] if curved else [[1, -1, 1], [1, 0], [-1, 2]]

    def loss(i, m, x, s, p):
        (a, b, c), own = x, x[i]
        value = own @ (np.array(data[0][i]) @ own) / 2
        value += own @ (np.array(data[1][i]) @ m.hstack(others(x, i)) + np.array(linear[i]))
        pairs = [[(a[0], b[0]), (a[1], b[1])], [(b[0], c[0])], [(c[1], a[0])]][i]
        return value + sum(u**2 * v**2 / 2 for u, v in pairs * varying)

    def limits(i, m, x, s, p):
        a, b, c = x
        return [
            [m.sum(a) - 20, a[0] + a[1] - a[2] - b[0] + c[1] - (3.7 if curved else 5)]
            + [a[0] ** 4 + c[0] * a[1] - b[0] - 2] * curved,
            [b[0] - b[1] - a[1] - a[2] + c[0] - 7]
            + [(b[0] - 2) ** 2 + b[1] ** 2 - 0.75 - a[0] ** 2] * curved,
            [c[1] - a[0] - a[2] + b[0] - 4]
            + [2 * c[0] ** 2 - (c[1] - 2) ** 2 - b[0] * c[0] - 1.5] * curved,
        ][i]

    return Statement([(size, low, 10.0) for size in (3, 2, 2)], loss, limits)


def quadratics(seed, players=4, size=5, coupling=2.0):
    """As A7, but far from monotone. Every player can always meet their limits."""
    rng, n = np.random.default_rng(seed), players * size
    roots, cross = (
        rng.normal(size=(players, size, size)),
        rng.normal(size=(players, size, n - size)),
    )
    linear, rows = 5 * rng.normal(size=(players, size)), rng.normal(size=(players, 2, n))

    def loss(i, m, x, s, p):
        rivals = coupling * cross[i] @ m.hstack(others(x, i))
        return m.sum((roots[i] @ x[i]) ** 2) / 2 + x[i] @ (rivals + linear[i])

    def limits(i, m, x, s, p):
        return [
            rows[i, :, :size] @ x[i] - 0.1 - (rows[i, :, size:] @ m.hstack(others(x, i))) ** 2 / n
        ]

    return Statement([(size, -5.0, 5.0)] * players, loss, limits)


def power_control(seed, links=7, channels=8, rate=8.0, crosstalk=0.004):
    """As A9: the least power that gives each link its rate."""
    rng = np.random.default_rng(seed)
    gains = rng.exponential(crosstalk, (links, links, channels))
    gains[range(links), range(links)] = rng.exponential(0.2, (links, channels))

    def limits(i, m, x, s, p):
        noise = 0.1 + sum(m.times(gains[i, j], x[j]) for j in range(links) if j != i)
        return [rate - m.sum(m.log(1 + m.times(gains[i, i], x[i]) / noise)) / np.log(2)]

    return Statement([(channels, 0.0, INF)] * links, lambda i, m, x, s, p: m.sum(x[i]), limits)


def economy(seed, consumers=5, goods=3, firms=2, utility="log", auctioneer=True, unit=1.0):
    """As A10. Prices are chosen by a last player, or are multipliers."""
    rng = np.random.default_rng(seed)
    taste = rng.dirichlet(np.ones(goods), consumers) + 0.01
    owned = unit * rng.uniform(0.1, 6, (consumers, goods))
    roots, rho = rng.normal(size=(consumers, goods, goods)), rng.choice([-2, -0.5, 0.5], consumers)

    def excess(m, x, s, p):
        made = sum(x[consumers : consumers + firms])
        return [sum(x[:consumers]) - made - owned.sum(axis=0)]

    def loss(i, m, x, s, p):
        p = x[-1] if auctioneer else p
        if i >= consumers:
            return -p @ (x[i] if i < consumers + firms else excess(m, x, s, p)[0])
        if utility == "quadratic":
            curvature = m.sum((roots[i] @ x[i]) ** 2) + m.sum(x[i] ** 2)
            return curvature / (2 * unit) - (30 + 60 * taste[i]) @ x[i]
        if utility == "ces":
            return -((taste[i] @ x[i] ** float(rho[i])) ** float(1 / rho[i]))
        if utility == "leontief":
            return m.sum_largest(-m.times(1 / taste[i], x[i]), 1)
        return -taste[i] @ (m.log(x[i]) if utility == "log" else x[i])

    def limits(i, m, x, s, p):
        p = x[-1] if auctioneer else p
        if i < consumers:
            profits = sum(x[consumers : consumers + firms]) / consumers
            return [p @ (x[i] - owned[i] - profits)]
        return [m.sum(x[i] ** 2) - 10 * unit**2 * (1 + i - consumers)] * (i < consumers + firms)

    def equations(i, m, x, s, p):
        return [m.sum(x[i]) - 1] * (i == consumers + firms)

    boxes = [(goods, 0.0, INF)] * (consumers + firms + auctioneer)
    market = {} if auctioneer else {"prices": goods, "excess_demand": excess}
    return Statement(boxes, loss, limits, equations, **market)


def two_companies():
    """A18, where each company lists the limits on price differences as its own."""

    def prices(x):
        sold = sum(own[:3] + own[3:] for own in x)
        return np.array([40, 35, 32]) - np.diag([40 / 500, 35 / 400, 32 / 600]) @ sold

    def limits(i, m, x, s, p):
        gaps = [prices(x)[j] - prices(x)[k] - 1 for j in range(3) for k in range(3) if j != k]
        return [m.sum(x[i][:3]) - 100, m.sum(x[i][3:]) - 50, *gaps]

    return Statement(
        [(6, 0.0, INF)] * 2, lambda i, m, x, s, p: (15 - prices(x)) @ (x[i][:3] + x[i][3:]), limits
    )


# Further kinds.


def permits(seed, firms=4, unit=1.0):
    """Cournot firms that choose output and abatement, and take the price of permits as given."""
    rng = np.random.default_rng(seed)
    cost, dirt, given = (
        rng.uniform(5, 20, firms),
        rng.uniform(0.3, 1, firms),
        rng.uniform(1, 9, firms),
    )

    def emitted(i, x):
        return dirt[i] * x[i][0] * (1 - x[i][1]) - unit * given[i]

    def loss(i, m, x, s, p):
        output, share = x[i][0], x[i][1]
        price = 100 - sum(own[0] for own in x) / unit
        return (cost[i] + 60 * share**2 - price) * output + p[0] * emitted(i, x)

    return Statement(
        [(2, 0.0, np.array([INF, 1.0]))] * firms,
        loss,
        prices=1,
        excess_demand=lambda m, x, s, p: [sum(emitted(i, x) for i in range(firms))],
    )


def implicit_demand(seed, firms=3):
    """Two groups of buyers, whose demands have no joint inverse in closed form."""
    rng = np.random.default_rng(seed)
    cost, size = rng.uniform(2, 10, firms), rng.uniform(100, 5000, 2)
    return Statement(
        [(1, 0.0, INF)] * firms,
        lambda i, m, x, s, p: (cost[i] - s[0]) * x[i][0] + 0.01 * x[i][0] ** 2,
        states=1,
        state_equations=lambda m, x, s, p: [size[0] * s**-1.3 + size[1] * m.exp(-s / 9) - sum(x)],
    )


def fishery(seed, fleets=3, years=8):
    """Catches from a stock that grows logistically, and is dearer to fish when it is low."""
    rng = np.random.default_rng(seed)
    growth, room, cost = rng.uniform(0.2, 0.8), rng.uniform(50, 500), rng.uniform(2, 9, fleets)
    discount = 0.95 ** np.arange(years)

    def dynamics(m, x, s, p):
        before = m.hstack([np.array([0.8 * room]), s[:-1]])
        return [before + growth * (before - before**2 / room) - sum(x) - s]

    def loss(i, m, x, s, p):
        return discount @ (10 * cost[i] * x[i] ** 2 / room - x[i]) - 0.01 * room * m.sum(m.log(s))

    return Statement([(years, 0.0, INF)] * fleets, loss, states=years, state_equations=dynamics)


def network(seed, buses=5, firms=3):
    """Cournot generators on a ring, whose angles are states, under shared line limits."""
    rng = np.random.default_rng(seed)
    lines = np.eye(buses) - np.roll(np.eye(buses), 1, axis=1)
    flows, cost = rng.uniform(5, 20, (buses, 1)) * lines, rng.uniform(5, 30, firms)
    home, top = rng.integers(buses, size=firms), rng.uniform(60, 120, buses)
    capacity = rng.uniform(3, 20, buses)

    def balance(m, x, s, p):
        net = sum(np.eye(buses)[home[i]] * m.sum(x[i]) - x[i] for i in range(firms))
        return [(lines.T @ flows @ s - net)[1:], s[0]]

    return Statement(
        [(buses, 0.0, INF)] * firms,
        lambda i, m, x, s, p: (cost[i] - top + sum(x)) @ x[i],
        shared=lambda m, x, s, p: [m.abs(flows @ s) - capacity],
        states=buses,
        state_equations=balance,
    )


def risk_averse(seed, firms=3, scenarios=30):
    """Each firm minimises a mix of its mean loss and its CVaR, in two markets."""
    rng = np.random.default_rng(seed)
    top, cost = rng.uniform(50, 150, (scenarios, 2)), rng.uniform(5, 30, (firms, scenarios, 2))

    def loss(i, m, x, s, p):
        losses = (cost[i] - top) @ x[i] + sum(x) @ x[i]
        return 0.3 * m.sum(losses) / scenarios + 0.7 * m.sum_largest(losses, 6) / 6

    return Statement([(2, 0.0, 40.0)] * firms, loss)


def newsvendors(seed, shops=3, scenarios=25):
    """Customers whom one shop turns away try the others."""
    rng = np.random.default_rng(seed)
    demand, cost = rng.uniform(20, 200, (shops, scenarios)), rng.uniform(2, 8, shops)

    def loss(i, m, x, s, p):
        spill = sum(0.4 * m.maximum(demand[j] - x[j][0], 0) for j in range(shops) if j != i)
        return cost[i] * x[i][0] - 10 * m.sum(m.minimum(x[i][0], demand[i] + spill)) / scenarios

    return Statement([(1, 0.0, INF)] * shops, loss)


def hinges(seed, players=3, points=20):
    """Classifiers that share a score, each with its own data and a pull towards its neighbour."""
    rng = np.random.default_rng(seed)
    data = rng.normal(0.3, 1, size=(players, points, 3))

    def loss(i, m, x, s, p):
        margins = data[i] @ (x[i] + 0.7 * x[i - 1])
        return m.sum(m.maximum(1 - margins, 0)) + m.sum(x[i] ** 2) + m.norm(x[i] - x[i - 1])

    return Statement([(3, -INF, INF)] * players, loss)


def price_cap(seed, firms=3):
    rng = np.random.default_rng(seed)
    cost, cap = rng.uniform(5, 20, firms), rng.uniform(22, 50)

    def loss(i, m, x, s, p):
        return (cost[i] + 0.1 * x[i][0] - m.minimum(cap, 100 - sum(x)[0])) * x[i][0]

    return Statement([(1, 0.0, INF)] * firms, loss)


def aquifer(seed, years=6):
    """Pumping costs more as the level falls. One farm must also leave a level at the end."""
    worth = np.random.default_rng(seed).uniform(8, 12, (3, years))

    def loss(i, m, x, s, p):
        return m.sum(x[i] ** 2) - worth[i] @ x[i] + 0.1 * (30 - s[:-1]) @ x[i]

    return Statement(
        [(years, 0, INF)] * 3,
        loss,
        lambda i, m, x, s, p: [x[i] - s[:-1] / (8 + i), *[5 - s[-1]] * (i == 1)],
        shared=lambda m, x, s, p: [5 - s],
        states=years + 1,
        state_equations=lambda m, x, s, p: [s[0] - 30, s[1:] - s[:-1] - 3 + sum(x)],
    )


def banked_permits(seed, years=4):
    """Each firm abates and buys permits, and may save them for later years but not borrow."""
    rng = np.random.default_rng(seed)
    shortfall, cost = rng.uniform(1, 8, (3, years)), rng.uniform(0.5, 2, 3)
    so_far, discount = np.tril(np.ones((years, years))), 0.9 ** np.arange(years)
    return Statement(
        [(2 * years, np.repeat([0, -INF], years), INF)] * 3,
        lambda i, m, x, s, p: cost[i] * discount @ x[i][:years] ** 2 + p @ x[i][years:],
        lambda i, m, x, s, p: [so_far @ (shortfall[i] - x[i][:years] - x[i][years:])],
        prices=years,
        excess_demand=lambda m, x, s, p: [sum(x)[years:]],
    )


def risk_limits(seed, scenarios=20):
    """Funds that crowd into the same assets, each under a limit on the CVaR of its loss."""
    returns = np.random.default_rng(seed).normal(0.1, 0.25, (scenarios, 3))

    def losses(i, x):
        return 0.02 * x[i] @ sum(x) - returns @ x[i]

    return Statement(
        [(3, 0, 5)] * 3,
        lambda i, m, x, s, p: m.sum(losses(i, x)) / scenarios,
        lambda i, m, x, s, p: [m.sum_largest(losses(i, x), 4) / 4 - 0.2 * (1 + i)],
    )


PUBLISHED = {
    "A1": internet,
    "A2": lambda: internet(narrow=True),
    "A3": three_quadratics,
    "A4": lambda: three_quadratics(low=1.0, varying=True),
    "A5": lambda: three_quadratics(A5, low=0.0),
    "A6": lambda: three_quadratics(low=1.0, varying=True, curved=True),
    "A14": lambda: internet(privileged=False),
    "A18": two_companies,
}
SEEDED = {
    "quadratics": quadratics,
    "power control": power_control,
    "log economy": economy,
    "quadratic economy": lambda seed: economy(seed, utility="quadratic"),
    "CES exchange": lambda seed: economy(seed, 3, 3, 0, "ces"),
    "linear exchange": lambda seed: economy(seed, 4, 4, 0, "linear"),
    "Leontief economy": lambda seed: economy(seed, 3, 3, 1, "leontief"),
    "economy with prices": lambda seed: economy(seed, auctioneer=False),
    "large quantities": lambda seed: economy(seed, 4, 3, 1, auctioneer=False, unit=1e3),
    "permits": permits,
    "implicit demand": implicit_demand,
    "fishery": fishery,
    "network": network,
    "CVaR": risk_averse,
    "newsvendors": newsvendors,
    "hinges": hinges,
    "price cap": price_cap,
    "aquifer": aquifer,
    "banked permits": banked_permits,
    "risk limits": risk_limits,
}
