"""The arrays of pandas and JAX serve wherever NumPy's do."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi

M, Q = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]]), np.array([-6.0, -1, 4])


class Foreign:
    """Like JAX's array: no subclass of NumPy's, and read-only once converted."""

    def __init__(self, values):
        self._values = np.array(values)
        self._values.flags.writeable = False
        self.shape, self.ndim, self.dtype = np.shape(values), np.ndim(values), self._values.dtype

    def __array__(self, dtype=None, copy=None):
        return np.array(self._values, dtype=dtype, copy=copy)


def labelled(values):
    """With labels that are no positions."""
    pandas = pytest.importorskip("pandas")
    kind = pandas.Series if np.ndim(values) == 1 else pandas.DataFrame
    return kind(values, index=range(len(values), 0, -1))


def scalars(**attributes):
    return [cp.Variable(**attributes) for _ in Q]


def game():
    x = scalars()
    return mvi.Game([mvi.Player(v, cp.Minimize((v - sum(x) / 9 - 1) ** 2)) for v in x])


def swept(V):
    x, p = cp.Variable(3), cp.Parameter(3)
    return mvi.Problem(x, x - p).sweep({p: V(M)}, x0=V(Q)).x


USES = {
    "start": lambda V: mvi.Problem(scalars(), mvi.Affine(V(M), V(Q))).solve(x0=V(Q)).x,
    "residual": lambda V: mvi.Problem(scalars(), mvi.Affine(M, Q)).residual(V(Q)),
    "constant T": lambda V: mvi.Problem(scalars(bounds=[0, 1]), V(Q)).solve().x,
    "value of T": lambda V: mvi.Problem(scalars(), lambda *v: V(M @ v + Q)).solve().x,
    "jacobian": lambda V: (
        mvi.Problem(cp.Variable(3), lambda v: V(M @ v + Q), jacobian=lambda v: V(M)).solve().x
    ),
    "own prox": lambda V: (
        mvi.Problem(scalars(), mvi.Affine(M, Q), prox=lambda v, _: V(np.clip(v, 0, 1))).solve().x
    ),
    "Prox": lambda V: mvi.Prox(x := scalars(), cp.abs(x[0]))(V(Q)),
    "game": lambda V: game().solve(x0=V(Q)).x,
    "best responses": lambda V: [reply.x for reply in game().best_responses(V(Q))],
    "sweep": swept,
}


@pytest.mark.parametrize("kind", [Foreign, labelled])
@pytest.mark.parametrize("name", USES)
def test_the_answer_is_that_for_numpy(name, kind):
    assert_allclose(USES[name](kind), USES[name](np.asarray), atol=1e-7)


@pytest.mark.parametrize("kind", [np.asarray, labelled])
def test_T_may_be_an_array_of_expressions(kind):
    x = scalars()
    result = mvi.Problem(x, kind(M @ np.array(x, dtype=object) + Q)).solve()
    assert_allclose(result.x, np.linalg.solve(M, -Q))
