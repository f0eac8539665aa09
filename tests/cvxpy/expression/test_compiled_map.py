import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from mvi_cvx import ModelError
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._cvxpy.layout import VariableLayout

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_parameters_are_read_on_refresh_only():
    x, M, p = cp.Variable(2), cp.Parameter((2, 2), name="M"), cp.Parameter(value=2.0)
    compiled = CompiledMap([M @ x + cp.power(x, p) / p], VariableLayout(x))
    point = np.array([2.0, 3.0])
    with pytest.raises(ModelError, match="M has no value"):
        compiled.value(point)
    M.value = np.eye(2)
    assert compiled.value(point) == pytest.approx([4, 7.5])
    assert compiled.jacobian(point) == pytest.approx(np.diag([3, 4]))
    M.value[0, 1], p.value = 5.0, 1.0
    assert compiled.value(point) == pytest.approx([4, 7.5])
    compiled.refresh()
    assert compiled.value(point) == pytest.approx([19, 6])
    assert compiled.jacobian(np.zeros(2)) == pytest.approx(np.array([[2, 5], [0, 2]]))


def test_outside_the_domain_is_nan_and_the_variable_is_untouched():
    x = cp.Variable(nonneg=True)
    undefined = [cp.log(x), cp.sqrt(x), cp.inv_pos(x), cp.entr(x), cp.quad_over_lin(1, x)]
    values = CompiledMap([*undefined, x**3, 1 / x], VariableLayout(x)).value(np.array([-2.0]))
    assert not np.isfinite(values[:-2]).any()
    assert values[-2:] == pytest.approx([-8, -0.5])
    assert x.value is None


def test_the_exponent_is_not_rounded():
    x = cp.Variable()
    value = CompiledMap([cp.power(x, np.pi)], VariableLayout(x)).value(np.array([1e3]))
    assert value == pytest.approx(1e3**np.pi, rel=1e-14)


def test_an_infinite_slope_stays_in_its_entry_and_a_norm_has_a_slope_at_zero():
    x = cp.Variable(2)
    compiled = CompiledMap([np.eye(2) @ cp.sqrt(x), cp.norm(x - [0, 4])], VariableLayout(x))
    assert compiled.jacobian(np.array([0.0, 4.0])).tolist() == [[np.inf, 0], [0, 0.25], [0, 0]]


def test_is_affine():
    x, p = cp.Variable(2), cp.Parameter(value=2.0)
    for expression in (x, cp.exp(p) * x / p + 1, cp.cumsum(x), np.eye(2) @ x, cp.Constant(1)):
        assert CompiledMap([expression], VariableLayout(x)).is_affine
    for expression in (x[0] * x, cp.abs(x), 1 / x, cp.power(x, p), x**2):
        assert not CompiledMap([x, expression], VariableLayout(x)).is_affine


def test_bad_expressions_are_named():
    x, stranger = cp.Variable(2), cp.Variable(name="stranger")
    for expression, words in [
        (x + stranger, "stranger"),
        (x + np.array([1, np.nan]), "NaN"),
        (x * 1j, "complex"),
        (cp.transforms.indicator([x >= 0]), "no formula"),
    ]:
        with pytest.raises(ModelError, match=words):
            CompiledMap([expression], VariableLayout(x))


def test_sparse_data_stays_sparse_beside_dense_rows_and_blocks():
    n = 50_000
    rng = np.random.default_rng(0)
    x, point, direction = cp.Variable(n), rng.uniform(1, 2, n), rng.normal(size=n)
    M = sp.diags_array([-1.0, 2.0, -1.5], offsets=[-1, 0, 1], shape=(n, n))
    rows, block = rng.normal(size=(2, n)), rng.normal(size=(30, 30))
    parts = [M @ x + x**3, rows @ x, block @ cp.log(x[:30]), cp.sum_squares(x)]
    matrix = CompiledMap(parts, VariableLayout(x)).jacobian(point)
    assert matrix.nnz == M.nnz + 3 * n + 900
    expected = [
        M @ direction + 3 * point**2 * direction,
        rows @ direction,
        block @ (direction / point)[:30],
        [2 * point @ direction],
    ]
    np.testing.assert_allclose(matrix @ direction, np.concatenate(expected), atol=1e-9)


def test_dense_data_gives_a_dense_matrix_of_its_own():
    x, M = cp.Variable(150), np.random.default_rng(0).normal(size=(150, 150))
    compiled = CompiledMap([M @ x + 1], VariableLayout(x))
    compiled.jacobian(np.zeros(150))[:] = 0
    np.testing.assert_array_equal(compiled.jacobian(np.zeros(150)), M)


@given(st.integers(0, 2**31), st.sampled_from([3, 120]))
def test_random_compositions_match_cvxpy_and_differences(seed, n):
    rng = np.random.default_rng(seed)
    x = cp.Variable(n)
    x.value = rng.normal(size=n)
    steps = [
        lambda a, b: a + b,
        lambda a, b: cp.multiply(a, b),
        lambda a, b: a / (1 + b**2),
        lambda a, b: cp.logistic(a)[rng.integers(n, size=n)],
        lambda a, b: rng.normal(size=(n, n)) / n @ a,
        lambda a, b: sp.random_array((n, n), density=2 / n, rng=rng) @ a,
        lambda a, b: cp.mean(a) * b,
    ]
    pool = [x]
    for _ in range(8):
        a, b = rng.integers(len(pool), size=2)
        pool.append(steps[rng.integers(len(steps))](pool[a], pool[b]))
    compiled = CompiledMap(pool[-3:], VariableLayout(x))
    expected = np.concatenate([each.value for each in pool[-3:]])
    np.testing.assert_allclose(compiled.value(x.value), expected, atol=1e-12)
    move = 1e-6 * rng.normal(size=n)
    change = (compiled.value(x.value + move) - compiled.value(x.value - move)) / 2
    np.testing.assert_allclose(compiled.jacobian(x.value) @ move, change, rtol=1e-5, atol=1e-12)


def test_a_long_recurrence_in_a_parameter_follows_its_value():
    x, start = cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
    turn, state = np.array([[0.0, -1], [1, 0]]), start
    for _ in range(601):
        state = turn @ state
    compiled = CompiledMap([x - state], VariableLayout(x))
    start.value = np.array([1.0, 2.0])
    compiled.refresh()
    assert compiled.value(np.zeros(2)).tolist() == [2.0, -1.0]
