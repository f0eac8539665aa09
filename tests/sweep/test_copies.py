"""Pickles and deep copies: complete, independent, and clear of other CVXPY ids."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._cvxpy import identities

COPIERS = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "cloudpickle": lambda value: pickle.loads(cloudpickle.dumps(value)),
    "deepcopy": copy.deepcopy,
    "deepcopy twice": lambda value: copy.deepcopy(copy.deepcopy(value)),
}
TARGET = np.array([0.0, 5.0, 10.0])


def conic_problem():
    """Total variation pulls the ends in by the weight, and x <= 8 through an auxiliary top."""
    x, top, weight = cp.Variable(3), cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    return mvi.Problem(x, x - TARGET, weight * cp.tv(x), [x <= top, top <= 8]), weight


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_is_independent(copier, solved):
    problem, weight = conic_problem()
    if solved:
        problem.solve()
    twin, twin_weight = COPIERS[copier]((problem, weight))
    assert twin.x.id != problem.x.id
    twin_weight.value = 3.0
    np.testing.assert_allclose(twin.solve().x, [3, 5, 7], atol=1e-7)
    np.testing.assert_allclose(problem.solve().x, [1, 5, 8], atol=1e-7)
    np.testing.assert_allclose(twin.x.value, [3, 5, 7], atol=1e-7)
    assert twin.constraints[1].dual_value == pytest.approx(0, abs=1e-7)
    assert problem.constraints[1].dual_value == pytest.approx(1)


@pytest.mark.parametrize("copier", ["cloudpickle", "deepcopy", "deepcopy twice"])
def test_a_lambda_reads_the_copy_of_its_parameter(copier):
    x, level = cp.Variable(2), cp.Parameter(value=1.0)
    data = {"level": level}

    def doubled(times=2, scale=level):
        return doubled(times - 1) + data["level"].value if times else scale.value - level.value

    problem = mvi.Problem(x, lambda v: v - doubled(), constraints=[x[0] <= level])
    twin, twin_level = COPIERS[copier]((problem, level))
    twin_level.value = 5.0
    np.testing.assert_allclose(twin.solve().x, [5, 10])
    np.testing.assert_allclose(problem.solve().x, [1, 2])


@pytest.mark.parametrize("copier", COPIERS)
def test_a_module_function_reads_the_copy_of_its_parameter(copier, user_module):
    problem = mvi.Problem(cp.Variable(3), user_module.by_name)
    twin, shift = COPIERS[copier](COPIERS[copier]((problem, user_module.SHIFT)))
    shift.value = 5.0
    np.testing.assert_allclose(twin.solve().x, [5, 6, 7])
    assert user_module.SHIFT.value == 0


@pytest.mark.parametrize("copier", ["cloudpickle", "deepcopy"])
def test_a_subclass_whose_method_is_its_operator(copier):
    class Tracking(mvi.Problem):
        def __init__(self, level):
            self.level = cp.Parameter(value=level)
            super().__init__(cp.Variable(), self.gap)

        def gap(self, v):
            return v - self.level.value

    twin = COPIERS[copier](Tracking(1.0))
    twin.level.value = 4.0
    assert twin.solve().x == pytest.approx(4)


@pytest.mark.parametrize("copier", ["pickle", "cloudpickle", "deepcopy"])
def test_a_long_recurrence_is_copied_without_recursion(copier):
    u, stock = cp.Variable(300), 0
    for k in range(300):
        stock = 0.99 * stock + u[k]
    twin = COPIERS[copier](mvi.Problem(u, u - 1 + stock))
    expected = 1 / (1 + np.sum(0.99 ** np.arange(300)))
    np.testing.assert_allclose(twin.solve().x, expected, atol=1e-7)


def test_a_shallow_copy_shares_the_declaration():
    problem, _ = conic_problem()
    number = problem.x.id
    assert copy.copy(problem).solve().solved
    assert problem.x.id == number and problem.x.value is not None


def test_two_problems_on_one_variable_and_a_result_in_one_pickle():
    first, _ = conic_problem()
    second = mvi.Problem(first.x, first.x, constraints=[first.x >= 2])
    first, second, result = COPIERS["pickle"]((first, second, first.solve()))
    assert result.dual(first.constraints[1]) == pytest.approx(1)
    np.testing.assert_allclose(first.solve().x, [1, 5, 8], atol=1e-7)
    np.testing.assert_allclose(second.solve().x, [2, 2, 2])


FRESH_PROCESS = """
import pickle, sys
import cvxpy as cp, numpy as np
import mvi_cvx as mvi

if sys.argv[1] == "dump":
    x = cp.Variable(3)
    problem = mvi.Problem(x, x - np.array([0.0, 5.0, 10.0]), cp.tv(x), [x <= 8])
    problem.solve()
    sys.stdout.buffer.write(pickle.dumps(problem))
else:
    earlier = cp.Variable(3)  # It has the id that x had.
    problem = pickle.loads(sys.stdin.buffer.read())
    assert problem.constraints[0].id < cp.Variable().id
    np.testing.assert_allclose(problem.solve().x, [1, 5, 8], atol=1e-7)
    joint = mvi.Problem([problem.x, earlier], [problem.T, earlier - 1], problem.g)
    np.testing.assert_allclose(joint.solve().x, [[1, 5, 9], [1, 1, 1]], atol=1e-7)
"""


def test_ids_do_not_collide_in_a_fresh_process():
    def run(mode, data=None):
        command, root = [sys.executable, "-c", FRESH_PROCESS, mode], Path(mvi.__file__).parents[1]
        done = subprocess.run(command, input=data, capture_output=True, cwd=root)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    run("load", run("dump"))


def test_cvxpy_still_numbers_and_caches_as_assumed():
    upcoming = identities.next_id()
    x = cp.Variable()
    assert x.id == upcoming
    assert x.canonical_form[0].data == x.id
    identities.adopt([x], upcoming + 1000)
    identities.drop_caches([x])
    assert x.canonical_form[0].data == x.id == upcoming + 1000


def test_deep_copies_solve_in_threads_of_their_own():
    def solve(pair, value):
        pair[1].value = value
        return pair[0].solve().x

    original, weights = conic_problem(), np.linspace(2, 4, 6)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(solve, [copy.deepcopy(original) for _ in weights], weights))
    np.testing.assert_allclose(found, [[w, 5, 10 - w] for w in weights], atol=1e-7)
