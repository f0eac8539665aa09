"""Three traders exchange three goods, each within the budget that their endowment is worth."""

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi

names, goods = ["farmer", "weaver", "smith"], ["grain", "cloth", "iron"]
endowments = np.array([[9.0, 1, 0], [1, 6, 0], [0, 1, 3]])
tastes = np.array([[0.2, 0.4, 0.4], [0.6, 0.1, 0.3], [0.5, 0.4, 0.1]])

prices = cp.Variable(3, name="prices")
bundles = [cp.Variable(3, nonneg=True) for _ in names]
budgets = [prices @ x <= prices @ owned for x, owned in zip(bundles, endowments, strict=True)]
traders = [
    mvi.Player(x, cp.Maximize(taste @ cp.log(x)), [budget], name=name)
    for x, taste, budget, name in zip(bundles, tastes, budgets, names, strict=True)
]

# Only relative prices matter, so grain is the unit of account.
economy = mvi.Game(
    traders, shared=[prices[0] == 1], prices={prices: sum(bundles) <= endowments.sum(axis=0)}
)
result = economy.solve()

print(f"{result.status}: {result.message}")
print("prices:", ", ".join(f"{good} {p:.4f}" for good, p in zip(goods, prices.value, strict=True)))
for name, x, budget in zip(names, bundles, budgets, strict=True):
    print(f"{name:<7}buys {x.value.round(4)}; more income is worth {budget.dual_value:.4f} a unit")
