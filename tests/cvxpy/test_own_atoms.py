"""Users' own atoms work in T. What the cone compiler cannot take, it refuses by name."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._cvxpy.conic import CompiledModel
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.reading.items import expressions_of, itemise
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._errors import UnsupportedError
from tests.cvxpy.own_atoms import weighted_cosh


class doubled_abs(cp.abs):
    def numeric(self, values):
        return 2 * np.abs(values[0])


class doubled_max(cp.max):
    def numeric(self, values):
        return 2 * np.max(values[0])


@pytest.mark.parametrize("shape", [(), (3,), (2, 3), (60, 50)])
def test_an_atom_with_numeric_and_grad_works_in_T(shape):
    rng = np.random.default_rng(0)
    x, w = cp.Variable(shape, nonneg=True), cp.Parameter(shape, value=rng.uniform(1, 2, shape))
    T, point = weighted_cosh(2 * x + 1, w) - 9, rng.uniform(size=x.size)
    J = CompiledMap([T], VariableLayout(x)).jacobian(point, allow_operator=True)
    assert_allclose(J @ point, 2 * np.ravel(w.value) * np.sinh(2 * point + 1) * point)
    assert sp.issparse(J) or x.size < 10
    result = mvi.Problem(x, T).solve()
    assert result.solved
    assert_allclose(result.x, (np.arccosh(9 / w.value) - 1) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "answer"), [("numeric", np.ones(2)), ("_grad", [np.eye(2)]), ("_grad", np.eye(3))]
)
def test_an_answer_of_the_wrong_shape_is_named(method, answer):
    faulty = type("faulty", (weighted_cosh,), {method: lambda *_: answer, "__module__": __name__})
    compiled = CompiledMap([faulty(x := cp.Variable(3), 1.0)], VariableLayout(x))
    with pytest.raises(mvi.ModelError, match=f"faulty.{method}"):
        compiled.value(np.ones(3)), compiled.jacobian(np.ones(3))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("cp.norm1(np.fft.fft(np.eye(4)) @ x)", "complex"),
        ("cp.sum(cp.imag(cp.Parameter(complex=True, value=1.0) * x))", "complex"),
        ("cp.real(cp.sum(x * 1j)) <= 1", "complex"),
        ("cp.quad_form(x[:2], np.array([[2, 1j], [-1j, 2]]))", "complex"),
        ("cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 3)", "RelEntrConeQuad"),
        ("cp.transforms.indicator([cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 3)])", "RelEntr"),
        ("cp.sum(weighted_cosh(x, 1.0))", "weighted_cosh"),
        ("cp.sum(doubled_abs(x))", "doubled_abs"),
        ("cp.sum_squares(doubled_abs(x))", "doubled_abs"),
        ("doubled_abs(x) <= 1", "doubled_abs"),
        ("doubled_max(x) <= 1", "doubled_max"),
    ],
)
def test_what_has_no_cones_is_refused_by_both_readers(text, name):
    part = eval(text, globals() | {"x": (x := cp.Variable(4))})
    g, constraints = (None, [part]) if isinstance(part, cp.Constraint) else (part, [])
    with pytest.raises(UnsupportedError, match=name):
        CompiledModel([x], g, constraints).program()
    (item,), _ = itemise(VariableLayout(x), g, constraints)
    (reader := Reader(VariableLayout(x), expressions_of([item]))).refresh()
    item.read(reader)
    assert item.obstacle


def test_a_mean_of_one_factor_keeps_its_domain():
    x = cp.Variable(2)
    result = mvi.Problem(x, x - np.array([-2, 3]), -cp.geo_mean(x, [1, 0])).solve()
    assert result.solved
    assert_allclose(result.x, [0, 3], atol=1e-6)


def test_the_multiplier_of_a_power_cone_of_one_factor():
    """|z| <= w, onto which (1, -5) projects at (3, -3)."""
    x = cp.Variable(2)
    cone = cp.PowConeND(x[:1], x[1], np.ones(1))
    assert_allclose(mvi.Problem(x, x - np.array([1, -5]), None, [cone]).solve().x, [3, -3])
    assert_allclose(np.hstack(cone.dual_value), [2, 2], atol=1e-6)


def test_a_convolution_that_cannot_fit_is_refused():
    x = cp.Variable(10**6)
    with pytest.raises(mvi.ModelError, match=r"too large.*convolution"):
        mvi.Problem(x, cp.convolve(np.ones(10**6), x)[: x.size])
