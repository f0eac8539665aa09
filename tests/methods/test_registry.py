from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx.methods import RIPCM
from mvi_cvx.methods._registry import resolve


def descend(oracle, x, step=0.5):
    while True:
        x -= step * oracle.T(x)
        yield x


def test_names_classes_and_objects():
    configured = RIPCM.paper()
    assert resolve("ripcm") == resolve(RIPCM) == RIPCM()
    assert resolve(configured) is configured


@pytest.mark.parametrize("function", [descend, partial(descend, step=0.5)])
def test_a_generator_keeps_its_name_and_cannot_change_the_start(oracle_of, function):
    method, start = resolve(function), np.ones(1)
    assert method.name == "descend"
    assert next(method.iterate(oracle_of(lambda x: x), start)) == 0.5
    assert start == 1


def test_a_function_that_does_not_yield_is_refused(rotation):
    with pytest.raises(TypeError, match="must yield its iterates"):
        resolve(lambda oracle, x: x).iterate(rotation, np.ones(2))


def test_errors_list_the_names():
    with pytest.raises(ValueError, match=r"Did you mean 'ripcm'.*'auto'.*'pcm'"):
        resolve("RIPCM")
    with pytest.raises(TypeError, match=r"3 is not a method.*'ripcm'"):
        resolve(3)


@pytest.mark.parametrize("name", ["two_correction_proximal_point", "subgradient_extragradient"])
def test_a_method_solves_on_a_conic_set_by_its_name(name):
    reference = mvi.problems.fukushima()
    assert reference.error(reference.problem.solve(name).x) < 1e-6


def test_subgradient_extragradient_refuses_any_g_but_a_constant():
    x, name = cp.Variable(2), "subgradient_extragradient"
    with pytest.raises(mvi.ModelError, match="cannot take a g, but this model has one"):
        mvi.problems.example_4_2().problem.solve(name)
    with pytest.raises(mvi.ModelError, match="cannot take a g, but this prox depends on its step"):
        mvi.Problem(x, x - 3, prox=lambda v, step: v / (1 + step)).solve(name)
    np.testing.assert_allclose(mvi.Problem(x, x - 3, cp.Constant(7)).solve(name).x, 3)
    np.testing.assert_allclose(
        mvi.Problem(x, x - 3, prox=lambda v, _: np.minimum(v, 2)).solve(name).x, 2
    )


def test_compare_leaves_out_a_method_that_refuses_unless_it_is_asked_for():
    problem, name = mvi.problems.example_4_2().problem, "subgradient_extragradient"
    assert {row.status for row in mvi.compare(problem)} == {"solved"}
    assert isinstance(mvi.compare(problem, [name]).errors[name], mvi.ModelError)


def test_a_solver_in_the_methods_place_is_pointed_to_its_option():
    with pytest.raises(ValueError, match="write solver='CLARABEL'"):
        mvi.problems.harker().problem.solve("CLARABEL")
