"""A planted problem, rewritten in ways that change neither its status nor its answer.

python -m tests.planted.disguises ball-strong 3 origin far_bound     # one case, verbose
"""

import sys

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi
from tests.planted.cases import SOLVABLE, Planted

DISGUISES = ("origin", "units", "rounded_zeros", "order", "slack_row", "far_bound", "large_block")
EPSILON, FAR = np.finfo(float).eps, 1e3


class Disguised:
    """The planted problem in z, stated in x = unit * (z + origin), with its entries reordered.

    A second variable w is an unrelated block, whose solution is large, 0 or of order one.
    """

    def __init__(self, name, seed, disguises):
        self.planted = planted = Planted(name, seed, unit=1.0, force=1.0)
        self._rng, self._disguises = np.random.default_rng([seed, 1]), disguises
        self.title = f"{name} {seed} {' '.join(disguises)}"
        rng, structure = self._rng, planted.structure
        point, n = structure.point.ravel(), structure.point.size
        self.origin = self._size("origin", 2, 7, otherwise=0.0) * rng.uniform(-1, 1, n)
        self.unit, force = self._size("units", -5, 5), self._size("units", -6, 6)
        self.unit *= self._size("units", -2, 2, n) if structure.point.ndim == 1 else np.ones(n)
        self.order = rng.permutation(n) if "order" in disguises else np.arange(n)
        self.block = self._size("large_block", 5, 12) * rng.uniform(0.5, 2, 3)
        self.block *= "large_block" in disguises or "rounded_zeros" not in disguises

        x, w = cp.Variable(n, name="x"), cp.Variable(3, name="w")
        flat = x[self.order] if "order" in disguises else x
        flat = cp.multiply(1 / self.unit, flat) if "units" in disguises else flat
        flat = flat - self.origin if "origin" in disguises else flat

        def z():
            """Each use has rounding errors of its own."""
            noisy = flat + self._noise(n) if "rounded_zeros" in disguises else flat
            return noisy if structure.point.ndim == 1 else noisy.reshape(structure.point.shape, "C")

        limits = [*structure.constraints(z()), *_as_constraints(z(), structure.attributes)]
        planted.constraints, planted.g = limits.copy(), structure.g(z())  # For its judge.
        limits.append(w >= self._noise(3))
        if "slack_row" in disguises:
            a, size = rng.standard_normal(n), 10.0 ** rng.uniform(0, 9)
            limits.append(a @ flat + cp.sum(w) <= a @ point + 2 * self.block.sum() + size)
        if "far_bound" in disguises:
            limits += [
                flat <= 10.0 ** rng.uniform(4, 15),
                flat[::2] >= -(10.0 ** rng.uniform(4, 15)),
            ]
        if "order" in disguises:
            limits = [limits[i] for i in rng.permutation(len(limits))]
        g = None if planted.g.is_constant() else planted.g if force == 1 else force * planted.g
        self.problem = mvi.Problem([x, w], self._operator(z(), w, force), g, limits)

    def solve(self, *method, **options):
        """An exponential T overflows at 0 once the origin has moved, so the start moves with it."""
        if self.planted.variant.curve == "exp" and self.origin.any():
            options["x0"] = [self._x(0.0), np.zeros(3)]
        return self.problem.solve(*method, **options)

    def _size(self, disguise, low, high, shape=None, otherwise=1.0):
        size = 10.0 ** self._rng.uniform(low, high, shape)
        return size if disguise in self._disguises else otherwise + 0 * size

    def _noise(self, shape):
        return 5e-17 * self._rng.integers(-2, 3, shape) * ("rounded_zeros" in self._disguises)

    def _x(self, z):
        return (self.unit * (z + self.origin))[np.argsort(self.order)]

    def _z(self, x):
        return (x[self.order] / self.unit - self.origin).reshape(self.planted.structure.point.shape)

    def _operator(self, z, w, force):
        planted, back, factor = self.planted, np.argsort(self.order), force / self.unit
        B = np.array([[2.0, 1, 0], [-1, 2, 1], [0, 0, 1]]) + self._noise((3, 3))
        q = self._noise(3) - B @ self.block

        def T(x, w):
            return (factor * planted.natural_T(self._z(x)).ravel())[back], B @ w + q

        if planted.variant.form == "function":
            return T
        if planted.variant.form == "expression":
            return [cp.multiply(factor, planted.natural_T(z).flatten("C"))[back], B @ w + q]
        n = back.size
        M = (factor[:, None] * planted.M / self.unit)[np.ix_(back, back)]
        M = np.block([[M, np.zeros((n, 3))], [np.zeros((3, n)), B]])
        return mvi.Affine(M, np.concatenate(T(np.zeros(n), np.zeros(3))))

    def fault(self, point, allowed=1e-6):
        """What is wrong with a point returned as solved, or None.

        The data of a moved model are rounded by ε |origin|, and its condition may magnify that.
        """
        x, w = point
        if np.abs(w - self.block).max() > allowed * max(self.block.max(), 1):
            return f"w is {w}, not {self.block}"
        condition = 1e4 if self.planted.variant.matrix == "stiff" else 1.0
        rounding = 1e4 * EPSILON * condition * np.abs(self.origin).max()
        z, planted = self._z(x), self.planted.structure.point
        # The solutions form a convex set. One far out on it is judged by a point on the way there.
        if (distance := np.abs(z - planted).max()) > FAR:
            z = planted + (z - planted) * FAR / distance
            self.problem.x[0].value = self._x(z.ravel())
        return self.planted.fault(z, allowed + rounding)


def drawn(seed):
    """A problem of any structure and variant, in one, two or three disguises."""
    rng = np.random.default_rng([seed, 2])
    return Disguised(rng.choice(SOLVABLE), seed, list(rng.choice(DISGUISES, rng.integers(1, 4))))


def _as_constraints(z, attributes):
    limits = [z >= 0] if attributes.get("nonneg") else []
    if attributes.get("PSD") or attributes.get("symmetric"):
        limits.append(cp.upper_tri(z) == cp.upper_tri(z.T))
    return [*limits, z >> 0] if attributes.get("PSD") else limits


if __name__ == "__main__":
    made = Disguised(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
    result = made.solve(verbose=True, max_iter=300)
    print(result.check, made.fault(result.x), sep="\n")
