"""Every method, with no options, on operators that no one step suits."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from mvi_cvx import ModelError, methods
from mvi_cvx.methods._registry import BY_NAME

every_method = pytest.mark.parametrize("method", [kind() for kind in BY_NAME.values()], ids=BY_NAME)


@pytest.fixture
def planted(planted, method):
    """Without its g for the method that takes none."""
    return planted if method._takes_g else partial(planted, weight=0.0)


def nonnegative(v, step):
    return np.maximum(v, 0)


def reaches(oracle, method, start, solution, limit=2000):
    def done(x):
        return np.abs(x - solution).max() <= 1e-8 * max(1, np.abs(solution).max())

    return oracle.iterations_until(done, method, start, limit) <= limit


def test_the_names():
    assert " ".join(sorted(BY_NAME)) == (
        "anchored_extragradient extragradient forward_reflected golden_ratio "
        "inertial_extragradient inertial_pcm kim mainge pcm popov proximal_gradient "
        "reflected_gradient ripcm subgradient_extragradient tseng two_correction_proximal_point"
    )


@every_method
def test_planted_solution(planted, method):
    oracle, solution, lipschitz = planted(3, strength=0.5)
    assert reaches(oracle, method, np.zeros(8), solution)
    assert reaches(oracle, replace(method, step=0.3 / lipschitz), np.zeros(8), solution)


@every_method
def test_rotation(rotation, method):
    assert reaches(rotation, method, [1, 1], np.zeros(2)) == (method.name != "proximal_gradient")


@every_method
@pytest.mark.parametrize(("unit", "length"), [(2.0**-30, 1), (2.0**30, 2.0**-20), (1, 2.0**20)])
def test_units_do_not_change_the_iterates(planted, oracle_of, method, unit, length):
    plain, _, _ = planted(4)
    scaled = oracle_of(
        lambda x: unit * plain.function(x / length),
        lambda v, step: length * plain.formula(v / length, step * unit / length),
    )
    expected = [i.x for i in plain.run(method, np.ones(8), 15)]
    found = [i.x / length for i in scaled.run(method, np.full(8, length), 15)]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@every_method
@pytest.mark.parametrize(
    ("T", "prox", "start", "solution"),
    [
        pytest.param(lambda x: x**3 - 1000, None, [0], [10], id="flat at the start"),
        pytest.param(lambda x: np.log(x / 0.01), nonnegative, [5], [0.01], id="logarithm"),
        pytest.param(lambda x: x - 0.01 / x, nonnegative, [5, 40], [0.1, 0.1], id="pole"),
        pytest.param(
            lambda x: np.array([1, -1e-3]),
            lambda v, step: np.clip(v, -5, 500),
            [1, 1],
            [-5, 500],
            id="constant",
        ),
        pytest.param(lambda x: 0 * x, lambda v, s: v / (1 + 1e-4 * s), [5], [0], id="g alone"),
        pytest.param(
            lambda x: 4 - x, lambda v, s: np.clip(v / (1 + 2 * s), 3, 5), [5], [3], id="falling"
        ),
    ],
)
def test_awkward_operators(oracle_of, method, T, prox, start, solution):
    has_g = prox is not None and prox(np.array(4.0), 1) != prox(np.array(4.0), 1e-3)
    if has_g and not method._takes_g:
        with pytest.raises(ModelError, match="cannot take a g"):
            oracle_of(T, prox).run(method, start, 1)
    else:
        assert reaches(oracle_of(T, prox), method, start, np.array(solution))


@every_method
def test_a_steep_start_does_not_cripple_the_step(oracle_of, method):
    assert reaches(oracle_of(lambda x: np.exp(x) - 2), method, [30], np.log([2]))
    assert reaches(oracle_of(lambda x: 1 - 1e6 / x, nonnegative), method, [1], np.array([1e6]))


@every_method
def test_runs_on_past_the_solution(planted, method):
    oracle, solution, _ = planted(5, strength=1.0, skew=0.2)
    last = oracle.run(method, solution, 300)[-1]
    np.testing.assert_allclose(last.x, solution, atol=1e-12)
    assert 0 < last.step < np.inf


@every_method
@pytest.mark.parametrize("step", [0, -1.0, np.nan, "1"])
def test_a_bad_step_is_refused(method, step):
    with pytest.raises(ValueError, match="step must be a number"):
        replace(method, step=step)


def test_a_schedule_is_checked_at_every_term(rotation):
    with pytest.raises(ValueError, match=r"alpha\(2\) must be a number in \[0, 1\)"):
        rotation.run(methods.InertialPCM(alpha=lambda n: n / 2), [1, 1], 5)
