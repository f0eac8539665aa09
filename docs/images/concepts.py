"""Draws concepts.png, beside this file."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

M, q = np.array([[1.0, 1], [-1, 1]]), np.array([-3.0, -0.5])
solution = np.linalg.solve([[2, 0], [1, 1]], [2.5, 2])  # T₁ = T₂ on the edge x₁ + x₂ = 2.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.fill([0, 2, 0], [0, 0, 2], color="0.9", ec="0.4")
grid = np.stack(np.meshgrid(*[np.linspace(0, 2.4, 9)] * 2), axis=-1)
left.quiver(*grid.T, *-(grid @ M.T + q).T, color="C0", alpha=0.6, angles="xy")
left.plot(*solution, "o", color="C3")
arrow = {"arrowstyle": "->", "color": "C3", "linewidth": 2}
left.annotate("", solution - 0.5 * (M @ solution + q), solution, arrowprops=arrow)
left.text(1.08, 0.55, "x", color="C3", size=14)
left.text(1.8, 1.28, "−T x", color="C3", size=14, backgroundcolor="white")
left.text(0.4, 0.4, "C", size=16)
left.set(title="At a solution, −T x is normal to C", xlabel="x₁", ylabel="x₂", aspect="equal")

v = np.linspace(-3, 4, 141)
right.plot(v, v, ":", color="0.5", label="v")
right.plot(v, np.minimum(v - np.clip(v, -1, 1), 2), color="C3", label="prox(v, 1)")
right.set(title="The prox of g = |x| over C = {x ≤ 2}", xlabel="v")
right.legend()
right.grid(alpha=0.3)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
