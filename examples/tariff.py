"""The tariff that is best for an importing country, in a trade model that is declared as pairs."""

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi

GOODS = ["grain", "steel"]
ELASTICITY, DEMAND = np.array([1.5, 2.5]), np.array([400.0, 3000.0])
HOME_COST, FOREIGN_COST = np.array([3.0, 4.0]), np.array([2.0, 1.0])

tariff = cp.Parameter(2, nonneg=True, value=np.zeros(2), name="tariff")
home, imports, price = (cp.Variable(2, nonneg=True) for _ in range(3))
world_price = FOREIGN_COST + 0.05 * imports
demand = cp.multiply(DEMAND, mvi.power(price, -ELASTICITY))

trade = mvi.MCP(
    {
        home: HOME_COST + 0.1 * home >= price,  # Nobody makes a profit at the margin,
        imports: cp.multiply(1 + tariff, world_price) >= price,
        price: home + imports >= demand,  # and supply covers demand.
    }
)
revenue = tariff @ cp.multiply(world_price, imports)
surpluses = cp.sum(cp.multiply(price, demand) / (ELASTICITY - 1)) + 0.05 * cp.sum_squares(home)
welfare = surpluses + revenue


def show(title):
    print(f"{title}: welfare {welfare.value:.2f}, of which revenue {revenue.value:.2f}")
    print(f"{'':8}{'tariff':>8}{'price':>8}{'home':>8}{'imports':>9}")
    for row in zip(GOODS, tariff.value, price.value, home.value, imports.value, strict=True):
        print("{:8}{:8.1%}{:8.2f}{:8.2f}{:9.2f}".format(*row))


trade.solve(x0={price: 1})
show("Free trade")
print("Welfare's slope in each tariff:", trade.gradient(welfare, tariff).round(2), "\n")

design = trade.optimize(cp.Maximize(welfare), over=[tariff])
show("Best tariffs")
# In theory each is the inverse of the elasticity of foreign supply.
print(design.message, "Theory:", (0.05 * imports.value / world_price.value).round(3))
