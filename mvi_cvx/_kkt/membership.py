"""Moving a vector into a product of cones, or of their duals, without losing its small entries.

The Euclidean projection is accurate only relative to a cone's largest entry, and fills in entries
that were zero. A certificate that is tested entry by entry needs neither to happen. So here each
cone's defining inequality is evaluated as it is written, and where it fails, as |x| <= t may, x
is shrunk to the bound. A vector that is in the cone, to `_ALLOWANCE`, is returned unchanged.

A rotated second-order cone is compiled to the rows (p + q, p - q, x), in which the smaller of p and
q is lost to rounding. The vectors here hold (p, q, x) instead, with the cone 2 p q >= |x|².
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.cones.base import norm
from mvi_cvx._kkt.cones.exponential import Exponential
from mvi_cvx._kkt.cones.power import Power
from mvi_cvx._kkt.cones.second_order import SecondOrder
from mvi_cvx._kkt.cones.semidefinite import Semidefinite
from mvi_cvx._kkt.symmetries import Symmetries
from mvi_cvx._memory import require_bytes
from mvi_cvx._rounding import DECOMPOSITION, LONG_SUM
from mvi_cvx._types import Array, Mask, Matrix

# An inequality that fails by less than this, relative to its sides, counts as holding.
_ALLOWANCE = DECOMPOSITION
# A number and its two indices, in the few copies that building and multiplying W make.
_BYTES_PER_ENTRY = 100


class Membership:
    def __init__(self, A: Matrix, cones: Cones) -> None:
        """The rows of A show which second-order cones are rotated."""
        self._cones = cones
        identity = sp.eye_array(cones.size, format="csr")
        #: Takes the program's rows to the rows used here, and back.
        self.rotation = Symmetries(A, cones).unmix(identity, np.zeros(cones.size))[0]
        self._is_rotated = self.rotation.diagonal() != 1

    def moved_inside(self, vector: Array, dual: bool) -> Array:
        """A vector near this one in K, or with `dual` in K*."""
        cones, vector = self._cones, vector.copy()
        if not dual:
            vector[: cones.sizes.zero] = 0.0
        vector[cones.inequalities] = np.maximum(vector[cones.inequalities], 0.0)
        for batch in cones.curved:
            part = vector[batch.rows]
            if isinstance(batch, Semidefinite):
                part = _semidefinite(batch, part)
            elif isinstance(batch, Exponential):
                part = _dual_exponential(part) if dual else _exponential(part)
            elif isinstance(batch, Power):
                part = _power(part, batch.exponents, dual)
            else:
                part = _second_order(part, self._is_rotated[batch.rows[:, 0]])
            vector[batch.rows] = part
        return vector

    def directions(self, vector: Array) -> Matrix:
        """W such that vector + W ξ leaves the cone only to second order in ξ.

        The vector is written as a square, v = u∘u in the cone's Jordan product, and W is the
        derivative in u. In the exponential and power cones, which have none, W is diag(sqrt |v|).
        """
        roots, parts = np.sqrt(np.abs(vector)), []
        for batch in self._cones.curved:
            if isinstance(batch, Semidefinite):
                parts.append(_semidefinite_directions(batch, vector))
            elif isinstance(batch, SecondOrder):
                parts.append(
                    self.rotation @ _second_order_directions(batch, self.rotation @ vector)
                )
            else:
                continue
            roots[batch.rows] = 0.0
        return sp.hstack([sp.diags_array(roots), *parts], format="csr")


def _second_order(part: Array, is_rotated: Mask) -> Array:
    """|x| <= t, or |x| <= sqrt(2 p q)."""
    for rows, count in (~is_rotated, 1), (is_rotated, 2):
        sides, x = np.maximum(part[rows, :count], 0.0), part[rows, count:]
        bound = sides[:, 0] if count == 1 else np.sqrt(2) * np.sqrt(sides).prod(axis=1)
        part[rows] = np.hstack([sides, _shortened(x, bound)])
    return part


def _power(part: Array, exponents: Array, dual: bool) -> Array:
    """|c| <= a^α b^(1-α). In the dual cone a and b are first divided by their exponents."""
    sides = np.maximum(part[:, :2], 0.0)
    bound = ((sides / exponents if dual else sides) ** exponents).prod(axis=1)
    return np.hstack([sides, _shortened(part[:, 2:], bound)])


def _shortened(x: Array, bound: Array) -> Array:
    length = norm(x)
    too_long = length > (1 + _ALLOWANCE) * bound
    return x * np.divide(bound, length, out=np.ones(bound.size), where=too_long)[:, None]


def _exponential(part: Array) -> Array:
    """a <= b log(c / b) with b, c > 0; or a <= 0 with b = 0 and c >= 0."""
    a, c = part[:, 0], np.maximum(part[:, 2], 0.0)
    b = np.where(c > 0, np.maximum(part[:, 1], 0.0), 0.0)
    bound = b * np.log(np.divide(c, b, out=np.ones(b.size), where=b > 0))
    return np.column_stack([np.where(a - bound > _ALLOWANCE * (abs(a) + b), bound, a), b, c])


def _dual_exponential(part: Array) -> Array:
    """(u, v, w) is in the dual cone if and only if (u - v, -u, w) is in the cone."""
    u, v, w = part.T
    u = np.where(w > 0, np.minimum(u, 0.0), 0.0)
    a, _, w = _exponential(np.column_stack([u - v, -u, w])).T
    return np.column_stack([u, np.where(a == u - v, v, u - a), w])


def _semidefinite(batch: Semidefinite, part: Array) -> Array:
    """No negative eigenvalue once the diagonal is scaled to 1; a zero on it clears its row."""
    matrices = batch.matrix(part)
    roots = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0))
    scales = roots[:, :, None] * roots[:, None, :]
    unit = np.divide(matrices, scales, out=np.zeros(scales.shape), where=scales > 0)
    # An entry beyond ±1 is outside the cone anyway, and a huge one would swamp the others.
    values, vectors = np.linalg.eigh(np.clip(unit, -2.0, 2.0))
    clipped = scales * ((vectors * np.maximum(values, 0.0)[:, None]) @ vectors.mT)
    is_inside = values[:, :1] >= -_ALLOWANCE * values[:, -1:]
    return np.where(is_inside, part * (batch.vector(scales) > 0), batch.vector(clipped))


def _second_order_directions(batch: SecondOrder, vector: Array) -> Matrix:
    """The arrow matrix [[u0, u1'], [u1, u0 I]], for v = (|u|², 2 u0 u1)."""
    rows, part = batch.rows, vector[batch.rows]
    length = norm(part[:, 1:])
    u0 = (np.sqrt(part[:, 0] + length) + np.sqrt(np.maximum(part[:, 0] - length, 0.0))) / 2
    u1 = part[:, 1:] / np.where(u0 > 0, 2 * u0, 1.0)[:, None]
    top = np.broadcast_to(rows[:, :1], u1.shape)
    values = np.hstack([np.broadcast_to(u0[:, None], rows.shape), u1, u1])
    places = np.hstack([rows, top, rows[:, 1:]]), np.hstack([rows, rows[:, 1:], top])
    return sp.csr_array((values.ravel(), tuple(map(np.ravel, places))), shape=(vector.size,) * 2)


def _semidefinite_directions(batch: Semidefinite, vector: Array) -> Matrix:
    """Ξ -> (U Ξ' + Ξ U') / 2, for V = U U'."""
    count, order = len(batch.rows), batch.degree
    require_bytes(_BYTES_PER_ENTRY * count * order**3, "A certificate on these semidefinite cones")
    matrices = batch.matrix(vector[batch.rows])
    values, vectors = np.linalg.eigh(matrices)
    U = vectors * np.sqrt(np.where(values > LONG_SUM * values[:, -1:], values, 0.0))[:, None]
    i, j = np.tril_indices(order)
    in_use = np.diagonal(matrices, axis1=1, axis2=2) > 0
    weights = np.tile(batch.vector(in_use[:, :, None] * in_use[:, None, :] / 2), 2)
    entries = weights[:, :, None] * U[:, np.concatenate([i, j])]
    rows = np.broadcast_to(np.tile(batch.rows, 2)[:, :, None], entries.shape)
    columns = np.arange(U.size).reshape(U.shape)[:, np.concatenate([j, i])]
    kept = entries != 0
    return sp.csr_array((entries[kept], (rows[kept], columns[kept])), shape=(vector.size, U.size))
