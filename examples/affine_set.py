"""Example 4.1 of Nwakpa et al. by their method, RIPCM, on the set of all x with Mx + d in A."""

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi

M = np.array([[1.0, 2, 1], [1, 1, 1]])
d = np.array([0.5, 0.5])


def T(x):
    u = M @ x + d
    t = (u[0] + np.sqrt(u[0] ** 2 + 4 * u[1])) / 2  # Undefined far from the set; that is allowed.
    return M.T @ np.array([-t, -1]) / (1 + t)


x = cp.Variable(3)
u = M @ x + d

print("The paper's Example 4.1 by RIPCM, on the set Mx + d in A")
# Any convex A will do. No projection is derived: CVXPY solves it again in each iteration.
for name, constraints in [
    ("the unit square, as in the paper, where Mx + d = (1, 1) solves it", [u >= 0, u <= 1]),
    ("a quarter disc", [u >= 0, cp.norm(u) <= 1]),
]:
    problem = mvi.Problem(x, T, constraints=constraints)
    result = problem.solve("ripcm", x0=[1, -1, 0.5], solver="CLARABEL")
    print(f"  A is {name}")
    print(
        f"    {result.status} on the {result.prox_kind} prox, re-solved {result.prox_calls} times"
    )
    print(f"    x = {x.value.round(6)}, Mx + d = {u.value.round(6)}")
print()
