"""A day of a power market on a three-node grid, with a battery and a congested line.

Everybody takes the nodal prices as given. The grid's operator buys and sells at them, and knows how
that moves the voltage angles. The figures are invented: MW, and currency per MWh.
"""

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi

NORTH, EAST, SOUTH = range(3)
hours_each = 4
wind = np.array([420.0, 380, 200, 120, 150, 330])
# What consumers would pay for the first MWh, by node and period; each MW more takes 0.25 off.
keenness = np.outer([90, 110, 150], [0.6, 0.8, 1.0, 1.1, 1.3, 0.9])
periods = len(wind)
lines = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])  # North-east, east-south, north-south.
susceptance, capacity = np.diag([10.0, 10, 10]), np.array([[400], [400], [220]])

price = cp.Variable((3, periods), name="price")
angles = cp.Variable((3, periods), name="angles")
blown, coal, gas, charge, discharge = (cp.Variable(periods, nonneg=True) for _ in range(5))
used = cp.Variable((3, periods), nonneg=True)
exported = cp.Variable((3, periods))

costs = {
    "coal": cp.sum(20 * coal + 0.02 * coal**2) + 3 * cp.norm1(cp.diff(coal)),
    "gas": cp.sum(55 * gas + 0.05 * gas**2),
    "consumers": cp.sum(0.125 * used**2 - cp.multiply(keenness, used)),
}
stored = hours_each * cp.cumsum(0.9 * charge - discharge / 0.9)
battery = [charge <= 80, discharge <= 80, stored >= 0, stored <= 500]
flows = susceptance @ lines @ angles
grid = [cp.sum(exported, axis=0) == 0, cp.abs(flows) <= capacity]

players = [
    mvi.Player(blown, cp.Maximize(price[NORTH] @ blown), [blown <= wind], name="wind"),
    mvi.Player(coal, cp.Maximize(price[NORTH] @ coal - costs["coal"]), [coal <= 450], name="coal"),
    mvi.Player(gas, cp.Maximize(price[EAST] @ gas - costs["gas"]), name="gas"),
    mvi.Player(
        [charge, discharge],
        cp.Maximize(price[SOUTH] @ (discharge - charge)),
        battery,
        name="battery",
    ),
    mvi.Player(used, cp.Minimize(cp.vdot(price, used) + costs["consumers"]), name="consumers"),
    mvi.Player(exported, cp.Minimize(cp.vdot(price, exported)), grid, name="grid"),
]
supply = cp.vstack([blown + coal, gas, discharge - charge])
# The north is the reference: its angle is zero, and its balance follows from the others.
kirchhoff = [(lines.T @ flows)[1:] == exported[1:], angles[NORTH] == 0]

market = mvi.Game(players, states={angles: kirchhoff}, prices={price: supply - used == exported})
result = market.solve()

print(f"{result.status}: {result.message}")
print("hours    north    east   south   north-south MW   stored MWh")
for t in range(periods):
    shown = "".join(f"{level:8.2f}" for level in price.value[:, t])
    hours = f"{t * hours_each}-{(t + 1) * hours_each}"
    print(f"{hours:<6}{shown}{flows.value[2, t]:17.1f}{abs(stored.value[t]):13.1f}")
print(f"The battery earns {hours_each * result.payoffs[3]:,.0f} a day.")
