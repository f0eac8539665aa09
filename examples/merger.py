"""A merger of two cement firms, whose costs are first calibrated to observed prices and outputs."""

import cvxpy as cp
import numpy as np

from mvi_cvx.markets import Firm, IsoelasticDemand, Market

DEMAND = {"coast": IsoelasticDemand(60_000, 1.4), "inland": IsoelasticDemand(45_000, 1.4)}
FREIGHT = {
    "Alba": {"coast": 2, "inland": 9},
    "Brill": {"coast": 4, "inland": 6},
    "Crest": {"coast": 10, "inland": 3},
}
OBSERVED_PRICES, OBSERVED_OUTPUTS = np.array([66.0, 67.0]), np.array([112.0, 100.0, 83.0])

cost = cp.Parameter(3, nonneg=True, value=np.full(3, 30.0), name="cost")
firms = [Firm(name, cost[i], transport=FREIGHT[name]) for i, name in enumerate(FREIGHT)]
market = Market(firms, DEMAND)

misfit = cp.sum_squares(market.expression("prices") / OBSERVED_PRICES - 1)
misfit += cp.sum_squares(market.expression("outputs") / OBSERVED_OUTPUTS - 1)
fit = market.optimize(cp.Minimize(misfit), over=[cost])
print(f"Costs {cost.value.round(2)} fit the data to {np.sqrt(fit.value / 5):.1%}.")

# Alba and Brill merge. Each region is then served from whichever of their plants is cheaper.
saving = cp.Parameter(bounds=[0, 1], value=0.0, name="saving")
plants = [(cost.value[0], FREIGHT["Alba"]), (cost.value[1], FREIGHT["Brill"])]
delivered = {region: (1 - saving) * min(c + f[region] for c, f in plants) for region in DEMAND}
merged = Market([Firm("Alba-Brill", 0, transport=delivered), firms[2]], DEMAND)
after = merged.solve()

print(f"{'':10}{'observed':>9}{'fitted':>8}{'merged':>8}")
for region, observed in zip(DEMAND, OBSERVED_PRICES, strict=True):
    print(f"{region:10}{observed:9.2f}{fit.result.prices[region]:8.2f}{after.prices[region]:8.2f}")

unharmed = merged.expression("consumer_surplus") >= fit.result.consumer_surplus
merged.optimize(cp.Minimize(saving), over=[saving], constraints=[unharmed])
print(f"Consumers are unharmed only if the merger cuts its costs by {saving.value:.1%}.")
