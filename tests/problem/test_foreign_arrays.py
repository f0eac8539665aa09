"""The arrays of pandas and JAX serve wherever NumPy's do."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx.circuits import Circuit
from mvi_cvx.markets import Cap, Firm, LinearDemand, Market

M, Q = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]]), np.array([-6.0, -1, 4])


class Foreign:
    """Like JAX's array: no subclass of NumPy's, and read-only once converted."""

    def __init__(self, values):
        self._values = np.array(values)
        self._values.flags.writeable = False
        self.shape, self.ndim, self.dtype = np.shape(values), np.ndim(values), self._values.dtype

    def __array__(self, dtype=None, copy=None):
        return np.array(self._values, dtype=dtype, copy=copy)

    def item(self):
        return self._values.item()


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
    "pairs": lambda V: mvi.MCP({cp.Variable(3, bounds=[0, 1]): V(Q)}).solve().x,
    "power": lambda V: mvi.Problem(x := cp.Variable(3), mvi.power(x, V([1, 3, 3])) - 8).solve().x,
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


@pytest.mark.parametrize("S", [np.array, Foreign])
def test_an_option_may_be_an_array_with_no_axes(S):
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, x**3 - p)
    limits = {"tol": S(1e-9), "max_iter": S(500), "time_limit": S(60.0)}
    search = {"starts": S(2), "seed": S(1), **limits}
    method = mvi.RIPCM(alpha=S(0.1), step=S(0.2))
    assert problem.solve(method, x0=S(0.5), **limits).x == pytest.approx(1)
    assert problem.sweep({p: [1, 8]}, chunk_size=S(1), **limits).x == pytest.approx([1, 2])
    assert [result.x for result in problem.solve_all(**search)] == pytest.approx([1])
    assert problem.optimize(cp.Minimize((x - 2) ** 2), p, **search).values[p] == pytest.approx(8)
    assert [row.status for row in mvi.compare(problem, ["pcm"], **limits)] == ["solved"]
    assert mvi.verify_prox(lambda v, _: v, x, tol=S(1e-7), trials=S(5), seed=S(1)).ok
    with pytest.raises(ValueError, match="tol must be a positive number, not -1"):
        problem.solve(tol=S(-1))


def test_a_series_by_name_serves_as_a_dict():
    Series = pytest.importorskip("pandas").Series
    firms = [Firm("a", 0, transport=Series({"market": 1.0})), Firm("b", 1)]
    weighted = Cap("cap", 1, firms=Series({"a": 1.0, "b": 0.0}))
    for cap in (weighted, Cap("cap", 1, firms=Series(["a"]))):
        outcome = Market(firms, LinearDemand(10, 1), [cap]).solve()
        assert_allclose(outcome.x, [1, 4])
    circuit = Circuit()
    circuit.capacitor("C", "a", "0", 1)
    circuit.resistor("R", "a", "0", 1)
    decay = circuit.transient(1, 1, initial=Series({"a": 2.0}))["v(a)"]
    assert_allclose(decay, [2, 2 / np.e], rtol=1e-4)


@pytest.mark.parametrize("kind", [Foreign, labelled])
def test_a_users_method_may_pass_them_to_the_oracle(kind):
    def descend(oracle, x):
        step = 0.2 / oracle.lipschitz(kind(x))
        while True:
            x = oracle.prox(kind(x - step * oracle.T(kind(x))), Foreign(step))
            yield mvi.methods.Iterate(kind(x), step)

    x = cp.Variable(3, nonneg=True)
    problem = mvi.Problem(x, M @ x + Q)
    assert_allclose(problem.solve(descend, x0={x: Foreign(1.0)}).x, problem.solve().x, atol=1e-6)
