"""How a carbon tax shifts an electricity market from coal to gas. Plots it if it can."""

from importlib.util import find_spec

import cvxpy as cp
import numpy as np

from mvi_cvx.markets import Firm, LinearDemand, Market

TONNES_PER_MWH = {"coal": 1.0, "gas": 0.4, "wind": 0.0}

tax = cp.Parameter(nonneg=True, name="carbon tax ($ a tonne)")
firms = [
    Firm("coal", lambda q: 15 * q + 0.05 * q**2, tax=TONNES_PER_MWH["coal"] * tax),
    Firm("gas", 35, capacity=32, tax=TONNES_PER_MWH["gas"] * tax),
    Firm("wind", 0, capacity=20, conduct="price_taker"),
]
market = Market(firms, LinearDemand(intercept=150, slope=1))


def emissions(outcome):
    return sum(TONNES_PER_MWH[firm] * output for firm, output in outcome.outputs.items())


sweep = market.sweep({tax: np.linspace(0, 100, 51)})

print(f"{'tax':>5}{'price':>9}{'emissions':>11}{'revenue':>9}")
for rate, outcome in zip(sweep.values(tax)[::10], sweep[::10], strict=True):
    print(f"{rate:5.0f}{outcome.price:9.2f}{emissions(outcome):11.2f}{outcome.tax_revenue:9.0f}")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    sweep.plot("outputs", ax=left).set_ylabel("output (MWh)")
    sweep.plot("price", ax=middle).set_ylabel("price")
    sweep.plot(emissions, ax=right).set_ylabel("emissions (tonnes)")
    figure.savefig("carbon_tax.png", dpi=120)
    print("saved carbon_tax.png")
