"""The five-firm Cournot market of Murphy, Sherali and Soyster (1982), with and without a limit."""

from mvi_cvx import problems
from mvi_cvx.markets import Cap, Firm, IsoelasticDemand, Market


def cost(c, beta, K=5):
    return lambda q: c * q + beta / (1 + beta) * K ** (-1 / beta) * q ** (1 + 1 / beta)


firms = [
    Firm("firm 1", cost(10, 1.2)),
    Firm("firm 2", cost(8, 1.1)),
    Firm("firm 3", cost(6, 1.0)),
    Firm("firm 4", cost(4, 0.9)),
    Firm("firm 5", cost(2, 0.8)),
]
demand = IsoelasticDemand(scale=5000, elasticity=1.1)

free = Market(firms, demand).solve()
limited = Market(firms, demand, caps=[Cap("shadow price", 75)]).solve()

print("The five-firm Cournot market of Murphy, Sherali and Soyster, from costs and demand alone")
for title, outcome, published in [
    ("No shared limit", free, problems.cournot()),
    ("Total output at most 75", limited, problems.cournot_shared_limit()),
]:
    print(f"{title}: {outcome.status} at a price of {outcome.price:.4f}")
    print(f"{'':14}{'computed':>12}{'published':>12}")
    computed = outcome.outputs | outcome.shadow_prices
    known = [*published.solution, *published.multipliers]
    for (name, value), reference in zip(computed.items(), known, strict=True):
        print(f"  {name:12}{value:12.6f}{reference:12.6f}")
    print()
