"""Seeded problems with a planted solution or none, and a judge that uses nothing of the solver.

A case is named `structure-variant` or `none-kind-variant`:

    python -m tests.planted.cases                     # the whole suite; lists what fails
    python -m tests.planted.cases 'power-*' 3         # a pattern, at seed 3
    python -m tests.planted.cases power-skew 0        # one case, verbose
"""

import sys
import time
import warnings
import zlib
from fnmatch import fnmatch
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi
from tests.planted.structures import STRUCTURES, Draw
from tests.planted.unsolvable import UNSOLVABLE, Linear


class Variant(NamedTuple):
    matrix: str
    form: str
    curve: str = ""
    degenerate: bool = False
    scaling: str = ""


VARIANTS = {
    "strong": Variant("strong", "affine"),
    "cubic": Variant("strong", "function", "cubic"),
    "degenerate": Variant("strong", "expression", "exp", degenerate=True),
    "stiff": Variant("stiff", "function"),
    "skew": Variant("skew", "affine"),
    "singular": Variant("singular", "expression", degenerate=True),
    "flat": Variant("singular", "function", "exp"),
    "units": Variant("strong", "function", "cubic", scaling="uniform"),
    "blocks": Variant("strong", "affine", scaling="blocks"),
    "worst": Variant("skew", "expression", "cubic", degenerate=True, scaling="uniform"),
}
SOLVABLE = [f"{structure}-{variant}" for structure in STRUCTURES for variant in VARIANTS]
NO_SOLUTION = [f"none-{kind}-{variant}" for kind in UNSOLVABLE for variant in ("plain", "units")]


def _matrix(kind, draw, n):
    A, S = draw.normal(2, n, n) / np.sqrt(n)
    Q = draw.orthogonal(n)
    return {
        "strong": A @ A.T + S - S.T + 0.5 * np.eye(n),
        "stiff": (Q * np.logspace(-1, 3, n)) @ Q.T + S - S.T,
        "skew": S - S.T,
        "singular": A[:, :2] @ A[:, :2].T,
    }[kind]


def _extreme_units(rng):
    """(the unit of x, the factor on T and g)."""
    return 10.0 ** (rng.choice([-1, 1], 2) * rng.uniform([3, 4], [6, 8]))


class Planted:
    """The problem in x = unit * z, where z is of order one, with T and g multiplied by `force`."""

    def __init__(self, name, seed=0, unit=None, force=None):
        kind, variant = name.split("-")
        self.variant = variant = VARIANTS[variant]
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        draw = Draw(rng, variant.degenerate)
        self.structure = structure = STRUCTURES[kind](draw)
        shape, n = structure.point.shape, structure.point.size
        self.M, self.B = _matrix(variant.matrix, draw, n), draw.normal(3, n) / np.sqrt(n)
        self.unit, self.force = _extreme_units(rng) if variant.scaling == "uniform" else (1.0, 1.0)
        if variant.scaling == "blocks":
            # A symmetric matrix stays one, and semidefinite, only under a congruence.
            side = 10.0 ** rng.uniform(-1.5, 1.5, shape[0])
            symmetric = {"PSD", "symmetric"} & set(structure.attributes)
            self.unit = np.outer(side, side) if symmetric else 10.0 ** rng.uniform(-3, 3, shape)
        self.unit = self.unit if unit is None else unit
        self.force = self.force if force is None else force
        x = cp.Variable(shape, **structure.attributes)
        z = x if np.all(self.unit == 1) else cp.multiply(1 / self.unit, x)
        self.constraints, self.g = structure.constraints(z), structure.g(z)
        g = None if self.g.is_constant() else self.g if self.force == 1 else self.force * self.g
        self.problem = mvi.Problem(x, self._operator(z), g=g, constraints=self.constraints)

    def natural_T(self, z):
        """T in the units of z, for an array or a CVXPY expression."""
        point, symbolic = self.structure.point, isinstance(z, cp.Expression)
        library = cp if symbolic else np
        offset = (z - point).flatten(order="C")
        value, s = self.M @ offset - self.structure.subgradient.ravel(), self.B @ offset
        if self.variant.curve == "cubic":
            value = value + self.B.T @ library.multiply(s, library.square(s))
        elif self.variant.curve == "exp":
            value = value + self.B.T @ (library.exp(s) - 1)
        return value.reshape(point.shape, order="C")

    def _operator(self, z):
        factor = self.force / self.unit
        if self.variant.form == "expression":
            return cp.multiply(factor, self.natural_T(z))
        if self.variant.form == "function":
            return lambda x: factor * self.natural_T(x / self.unit)
        origin = np.zeros(z.shape)
        inverse = (origin + 1 / self.unit).ravel()
        M = self.force * inverse[:, None] * self.M * inverse
        return mvi.Affine(M, (factor * self.natural_T(origin)).ravel())

    def fault(self, x, allowed=1e-6):
        """What is wrong with a point returned as solved, or None."""
        z = x / self.unit
        distance = np.abs(z - self.structure.point).max()
        if distance <= allowed:
            return None
        if self.variant.matrix in ("strong", "stiff"):
            return f"{distance:.1e} from the only solution"
        u = cp.Variable(z.shape, **self.structure.attributes)
        violations = [np.max(c.violation()) for c in self.constraints]
        violation = max([np.abs(u.project(z) - z).max(), *violations])
        if not violation <= allowed:
            return f"outside C by {violation:.1e}"
        # A solution minimises <T z, u> + g(u) over C, and so over the part of C near it.
        change = cp.sum(cp.multiply(self.natural_T(z), u - z)) + self.structure.g(u) - self.g.value
        near = [*self.structure.constraints(u), cp.abs(u - z) <= 1]
        gap = -cp.Problem(cp.Minimize(change), near).solve(solver=cp.CLARABEL)
        return None if gap <= 10 * allowed else f"a gap of {gap:.1e}"


class Unsolvable:
    def __init__(self, name, seed=0):
        _, kind, variant = name.split("-")
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        unit, force = _extreme_units(rng) if variant == "units" else (1.0, 1.0)
        shape, T, model = UNSOLVABLE[kind](Draw(rng, False))
        x = cp.Variable(shape)
        g, constraints = model(x if unit == 1 else x / unit)
        g = None if g is None else force * g
        if isinstance(T, Linear) and variant == "plain":
            self.problem = mvi.Problem(x, mvi.Affine(*T), g, constraints)
        else:
            self.problem = mvi.Problem(x, lambda v: force / unit * T(v / unit), g, constraints)

    def fault(self, x):
        return "there is no solution"


def case(name, seed=0):
    return Unsolvable(name, seed) if name.startswith("none-") else Planted(name, seed)


def attempt(made, **options):
    """(the result, what is wrong with it if it is marked solved)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mvi.ConvergenceWarning)
        result = made.problem.solve(**options)
    return result, made.fault(result.x) if result.solved else None


def main(pattern="*", seed="0"):
    names = [name for name in SOLVABLE + NO_SOLUTION if fnmatch(name, pattern)]
    good = 0
    for name in names:
        began = time.perf_counter()
        try:
            result, fault = attempt(case(name, int(seed)), time_limit=2, verbose=len(names) == 1)
        except Exception as error:
            if len(names) == 1:
                raise
            print(f"{name:34}raised {error!r:.150}", flush=True)
            continue
        seconds = time.perf_counter() - began
        right = not fault and result.solved == (name in SOLVABLE)
        good += right
        if not right or seconds > 0.5 or len(names) == 1:
            verdict = f"FALSE SOLVED: {fault}" if fault else result.status
            print(f"{name:34}{verdict}; {result.iterations} it, {seconds:.1f} s", flush=True)
    print(f"{good} of {len(names)} right")


if __name__ == "__main__":
    main(*sys.argv[1:])
