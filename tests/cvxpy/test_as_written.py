"""Models evaluated as they are written, and compared with what was compiled."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvi_cvx._cvxpy.atoms import powers
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._kkt.clarabel_solver import solve_program


def test_a_violation_is_relative_to_its_own_terms():
    x, t, cap = cp.Variable(3), cp.Variable(), cp.Parameter(value=1.0, nonneg=True)
    constraints = [x <= [1e9, 1, 1], x[0] - x[1] == t, cp.norm(x[1:]) <= cap, x >= -np.inf]
    written = Declaration(x, cap * cp.norm1(x[1:]) + t, constraints).as_written
    found = written.at(np.array([1e9 + 1, 0, 3]), {t.id: np.array(1e9 + 3)}, 1e-8)
    assert_allclose(found.violations, [2 / 4, 1e-9, 2 / 7, 0], rtol=1e-6)
    assert found.entries[0] == 2 and found.g == 1e9 + 6
    cap.value = 4.0
    found = written.at(np.array([0.0, 0, 3]), {t.id: np.array(0.0)}, 1e-8)
    assert found.violations[2] == 0 and found.g == 12
    assert x.value is None and t.value is None


@pytest.mark.parametrize(
    ("cone", "edge"),
    [
        (lambda x: cp.SOC(x[0], x[1:]), [5, 3, 4]),
        (lambda x: cp.ExpCone(-x[0], x[1], x[2]), [-1, 1, np.e]),
        (lambda x: cp.PowCone3D(*x, 0.25), [16, 1, 2]),
        (lambda x: cp.PowConeND(x[:2], x[2], np.array([0.25, 0.75])), [16, 1, -2]),
        (lambda x: cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0, [4, 2, 1]),
    ],
)
def test_cones_on_both_sides_of_their_edge(cone, edge):
    x = cp.Variable(3)
    written = Declaration(x, None, [cone(x)]).as_written
    inside, outside = (written.at(edge + np.array([d, 0, 0]), {}, 1e-8) for d in (1e-4, -1e-4))
    assert inside.violations == 0 and 1e-7 < outside.violations < 1e-3


x, X = cp.Variable(3, nonneg=True), cp.Variable((2, 2), symmetric=True)
EDGES = {
    "entr": (x, -cp.sum(cp.entr(x)), [1, -1e-17, 0]),
    "sqrt": (x, -cp.sqrt(0.3 - cp.sum(x)), [0.1, 0.2, 0]),
    "nested": (x, -cp.sqrt(1 - cp.sum_squares(x)), [0.6, 0.8 + 1e-13, 0]),
    "rel_entr": (x, cp.rel_entr(x[0], x[1]), [1e-17, 0, 1]),
    "geo_mean": (x, -cp.geo_mean(x - x[2] + 1), [1, 1 - 1e-14, 2]),
    "matrix": (X, -cp.von_neumann_entr(X), [1, 1 + 1e-14, 1 + 1e-14, 1]),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_point_outside_by_rounding_is_moved_into_the_domain(name):
    variable, g, point = EDGES[name]
    written, point = Declaration(variable, g, ()).as_written, np.array(point)
    found = written.at(point, {}, 1e-8, scale=np.ones(point.size))
    assert not found.finite and found.outside is None and np.isfinite(found.g)
    moved = written.into_domain(point, {}, 1e-12)[0]
    variable.value = moved.reshape(variable.shape)
    assert np.isfinite(g.value) and written.at(moved, {}, 1e-8).finite
    assert np.abs(moved - point).max() <= 1e-12 and (moved >= 0).all()
    assert written.into_domain(moved, {}, 1e-12)[0] is moved


def test_a_point_well_outside_the_domain_stays_and_the_term_is_named():
    y, point = cp.Variable(2, name="y"), np.array([1.0, -0.5])
    written = Declaration(y, cp.sum(cp.inv_pos(y)), ()).as_written
    assert "(y, -1.0)" in written.at(point, {}, 1e-8).outside
    assert Declaration(y, -cp.log(y[1]), ()).as_written.into_domain(point, {}, 1e-8)[0] is point


def test_a_model_of_many_parts_gives_the_same_verdicts_once_it_is_taped():
    u, cap, rng = cp.Variable(30), cp.Parameter(value=2.0), np.random.default_rng(0)
    constraints = [cp.abs(u[i] - u[i - 1]) / 2 <= cap for i in range(30)]
    constraints += [np.ones((1, 30)) @ u - 30 == 0, cp.SOC(cap + u[0], u[1:3]), u <= np.inf]
    model = Declaration(u, -cp.sum(cp.entr(u)), constraints)
    for shift, cap.value in [(0, 2.0)] * 6 + [(0, 0.01), (1, 2.0), (-1, 2.0), (0, 3.0)]:
        point = 30 * rng.dirichlet(np.full(30, 20)) + shift
        found = model.as_written.at(point, {}, 1e-8)
        fresh = Declaration(u, model.g, constraints).as_written.at(point, {}, 1e-8)
        assert_allclose(found.violations, fresh.violations, atol=1e-15)
        assert found.g == pytest.approx(fresh.g) and found[-2:] == fresh[-2:]
    assert model.as_written._evaluations == 7


def test_threads_share_one_evaluator():
    written = Declaration(x, cp.sum_squares(x), ()).as_written
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda k: written.at(np.full(3, 1.0 * k), {}, 1e-8).g, range(99)))
    assert values == [3 * k * k for k in range(99)]


@pytest.mark.parametrize("in_g", [True, False])
@pytest.mark.parametrize("error", [0, 1e-3, -1e-3])
def test_a_term_that_is_compiled_too_tight_or_too_loose_is_named(monkeypatch, in_g, error):
    pair = powers._below_pair
    monkeypatch.setattr(powers, "_below_pair", lambda *args: pair(*args[:-1], args[-1] + error))
    term, pull = cp.sum(cp.power(x, 1.7)), cp.sum_squares(x - 9)
    declared = Declaration(
        x, *((pull + term, [cp.norm(x) <= 99]) if in_g else (pull, [term <= 20]))
    )
    model = ConicModel(declared.layout, declared.g, declared.constraints)
    answer = solve_program(model.data.program)
    found = model.disagreement(answer.z, answer.y, 1e-8, 100.0)
    assert found is None if not error else found.startswith("g is" if in_g else "Sum(Power")


def test_names_and_texts():
    X, y = cp.Variable((3, 4), name="X"), cp.Variable(2)
    first = X[0, 0] <= 1
    declared = Declaration([y, X], None, [first, first, X[1, 2] >= 2])
    assert [declared.layout.entry_name(i) for i in (1, 13)] == ["x[0][1]", "X[2, 3]"]
    assert declared.constraint_name(1) == "constraints[2] (2.0 <= X[1, 2])"
    assert describe(y[None] <= 1) and describe(np.ones((9, 3)) @ X) == "array[9x3] @ X"
    state = X[0, 0]
    for _ in range(60):
        state = 0.25 * state + 0.75 * state
    assert "..." in describe(state) and len(describe(state)) <= 100
