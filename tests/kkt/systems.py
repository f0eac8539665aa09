"""KKT systems with a planted solution, built without CVXPY and left unscaled."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.scaling import Scaling
from mvi_cvx._kkt.system import AffineSystem

CONES = {
    "polyhedron": ConeSizes(zero=2, nonneg=8),
    "second-order": ConeSizes(nonneg=2, second_order=(3, 3, 4)),
    "semidefinite": ConeSizes(zero=1, semidefinite=(2, 3)),
    "exponential": ConeSizes(nonneg=2, exponential=3),
    "power": ConeSizes(power=(0.3, 0.5, 0.8)),
}


class Planted(NamedTuple):
    system: AffineSystem
    z: np.ndarray
    y: np.ndarray


class CubicSystem(AffineSystem):
    """F(z) = H z + q + (z - centre)³."""

    affine = False

    def __init__(self, linear, centre):
        super().__init__(linear.scaled, linear.H, linear.q)
        self.centre = centre

    def F(self, z):
        return super().F(z) + (z - self.centre) ** 3

    def jacobian(self, z):
        return self.H + np.diag(3 * (z - self.centre) ** 2)


def unscaled(A, b, sizes):
    height, width = A.shape
    program = ConeProgram(sp.csr_array((width, width)), np.zeros(width), sp.csr_array(A), b, sizes)
    identity = [sp.eye_array(height, format="csr")]
    scaling = Scaling(np.ones(width), identity, identity, 1.0)
    return ScaledProgram(ProblemData(program, np.arange(width), Cones(sizes)), scaling)


def planted(sizes, seed, width=12):
    """A strongly monotone F that is no gradient. The solution is strictly complementary."""
    rng, cones = np.random.default_rng(seed), Cones(sizes)
    A, (B, K) = rng.normal(size=(cones.size, width)), rng.normal(size=(2, width, width))
    H, z = (B @ B.T + K - K.T) / width + 0.5 * np.eye(width), rng.normal(size=width)
    with np.errstate(all="ignore"):
        y, s, _ = cones.split(rng.normal(size=cones.size))
    return Planted(AffineSystem(unscaled(A, A @ z + s, sizes), H, -H @ z - A.T @ y), z, y)
