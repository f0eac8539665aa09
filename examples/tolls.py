"""Tolls that cut the total travel time on a road network. Writes tolls.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mvi_cvx as mvi

# From, to, minutes when empty, and capacity in thousands of cars an hour.
ROADS = [
    ("north", "bridge", 4, 3),
    ("north", "ring", 9, 5),
    ("west", "bridge", 3, 3),
    ("west", "ring", 7, 4),
    ("bridge", "centre", 3, 3),
    ("bridge", "ring", 1, 2),
    ("ring", "centre", 6, 7),
]
PLACES = ["north", "west", "bridge", "ring", "centre"]
TRIPS = np.array([[4, 0, 0, 0, -4], [0, 3, 0, 0, -3]]).T  # A column for each origin.
TOLLED = [4, 5]

minutes, capacity = np.array([road[2:] for road in ROADS], dtype=float).T
incidence = np.array([[(a == place) - (b == place) for a, b, *_ in ROADS] for place in PLACES])

toll = cp.Parameter(len(TOLLED), bounds=[0, 20], value=np.zeros(len(TOLLED)), name="toll")
routed, flow = cp.Variable((len(ROADS), 2), nonneg=True), cp.Variable(len(ROADS))
time = cp.multiply(minutes, 1 + 0.15 * (flow / capacity) ** 4)
cost = time + np.eye(len(ROADS))[:, TOLLED] @ toll
limits = [incidence @ routed == TRIPS, flow == cp.sum(routed, axis=1)]
traffic = mvi.Problem(flow, cost, constraints=limits)
total_time = time @ flow

traffic.solve()
before, untolled = flow.value, total_time.value
design = traffic.optimize(cp.Minimize(total_time), over=[toll], starts=3)
print(design.message)
print(f"Total time falls from {untolled:.2f} to {design.value:.2f}, with tolls in minutes:")

names = [f"{a} > {b}" for a, b, *_ in ROADS]
print(f"{'':16}{'toll':>6}{'before':>8}{'after':>8}")
for row in zip(names, (cost - time).value, before, flow.value, strict=True):
    print("{:16}{:6.2f}{:8.2f}{:8.2f}".format(*row))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.barh(names, before, -0.4, align="edge", label="without tolls")
left.barh(names, flow.value, 0.4, align="edge", label="with tolls")
left.set(xlabel="thousands of cars an hour")
left.legend()
design.plot(right).set_ylabel("total travel time")
figure.savefig("tolls.png", dpi=120)
