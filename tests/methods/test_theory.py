"""Each method against an inequality that its convergence proof rests on."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvi_cvx import methods

seeds = st.integers(0, 10_000)
strengths = st.sampled_from([0.0, 0.2])
START = np.linspace(-1, 1, 8)


def sequence(oracle, method, count=40, state=False):
    """(the start and the iterates as rows, the steps)."""
    iterates = oracle.run(method, START, count)
    points = [START, *(i.state if state else i.x for i in iterates)]
    return np.array(points), np.array([i.step for i in iterates])


def squares(rows):
    return (rows**2).sum(axis=1)


def assert_falls(energy, by=0.0):
    assert np.all(np.diff(energy) <= 1e-12 - by)
    assert energy[-1] < energy[0]


def inertial_energy(x, solution, alpha, xi):
    """Falls if |x₊ - x*|² <= |w - x*|² - ξ |x₊ - w|² and ξ (1 - α)² >= α (1 + α)."""
    distance = squares(x - solution)
    weight = alpha * (1 + alpha) + xi * alpha * (1 - alpha)
    return distance[1:] - alpha * distance[:-1] + weight * squares(np.diff(x, axis=0))


@given(seeds, strengths, st.floats(0.1, 1.9))
def test_pcm_contracts_towards_every_solution(planted, seed, strength, gamma):
    oracle, solution, _ = planted(seed, strength=strength)
    x, _ = sequence(oracle, methods.PCM(gamma=gamma), state=True)
    assert_falls(squares(x - solution), by=(2 - gamma) / gamma * squares(np.diff(x, axis=0)))


@given(seeds, strengths)
def test_inertial_pcm_loses_energy(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    method = methods.InertialPCM()
    x, _ = sequence(oracle, method, state=True)
    assert_falls(inertial_energy(x, solution, method.alpha, (2 - method.gamma) / method.gamma))


@given(seeds, st.floats(0, 0.8), st.floats(0.5, 1.95), st.floats(0.3, 1))
def test_ripcm_loses_energy_at_admissible_parameters(planted, seed, alpha, gamma, theta):
    oracle, solution, lipschitz = planted(seed, strength=0.0)
    method = methods.RIPCM(alpha=alpha, gamma=gamma, theta=theta, step=0.8 / lipschitz)
    x, _ = sequence(oracle, method, state=True)
    delta = method._delta
    # u₊ = (1 - δ) x₊ + δ w is the sequence that w extrapolates.
    u = [START, START]
    for row in x[1:]:
        u.append((1 - delta) * row + delta * (u[-1] + alpha * (u[-1] - u[-2])))
    relaxation = (1 - delta) * theta * gamma
    assert_falls(inertial_energy(np.array(u), solution, alpha, (2 - relaxation) / relaxation))


@given(seeds)
def test_proximal_gradient_contracts_at_its_linear_rate(planted, seed):
    oracle, solution, lipschitz = planted(seed, strength=1.0)
    x, _ = sequence(oracle, methods.ProximalGradient(step=1 / lipschitz**2))
    distance = squares(x - solution)
    assert np.all(distance[1:] <= (1 - 1 / lipschitz**2) * distance[:-1] + 1e-20)


def test_proximal_gradient_spirals_out_on_a_rotation(rotation):
    last = rotation.run(methods.ProximalGradient(step=0.5), [1, 0], 20)[-1]
    assert np.linalg.norm(last.x) == pytest.approx(1.25**10)


@given(seeds, strengths)
def test_extragradient_contracts_towards_every_solution(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    x, _ = sequence(oracle, methods.Extragradient(mu=0.7))
    assert_falls(squares(x - solution), by=0.3 / 2 * squares(np.diff(x, axis=0)))


@given(seeds, strengths)
def test_inertial_extragradient_loses_energy(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    method = methods.InertialExtragradient()
    x, _ = sequence(oracle, method, state=True)
    assert_falls(inertial_energy(x, solution, method.alpha, (1 - method.mu) / 2))


@given(seeds, strengths)
def test_tseng_contracts_towards_every_solution(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    x, _ = sequence(oracle, methods.Tseng(mu=0.7), state=True)
    y, _ = sequence(oracle, methods.Tseng(mu=0.7))
    assert_falls(squares(x - solution), by=(1 - 0.7**2) * squares(x[:-1] - y[1:]))


@given(seeds, strengths)
def test_popov_loses_energy(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    x, _ = sequence(oracle, methods.Popov(mu=0.4), state=True)
    y, _ = sequence(oracle, methods.Popov(mu=0.4))
    assert_falls(squares(x - solution) + 0.4 * squares(x - y))


@given(seeds, strengths)
def test_forward_reflected_loses_energy(planted, seed, strength):
    oracle, solution, _ = planted(seed, strength=strength)
    x, steps = sequence(oracle, methods.ForwardReflected())
    change = np.diff([oracle.function(row) for row in x], axis=0)
    coupling = 2 * steps * (change * (solution - x[1:])).sum(axis=1)
    assert_falls(squares(x[1:] - solution) + coupling + squares(np.diff(x, axis=0)) / 2)


@given(seeds, strengths)
def test_reflected_gradient_loses_energy(planted, seed, strength):
    oracle, solution, lipschitz = planted(seed, strength=strength)
    step = 0.4 / lipschitz
    x, _ = sequence(oracle, methods.ReflectedGradient(step=step))
    gap = (x - solution) @ oracle.function(solution) + 0.3 * (abs(x) - abs(solution)).sum(axis=1)
    bend = squares(np.diff(x, 2, axis=0))
    assert_falls(squares(x[2:] - solution) + 0.4 * bend + 2 * step * gap[1:-1])


@given(seeds, strengths, st.booleans())
def test_golden_ratio_loses_energy(planted, seed, strength, adaptive):
    oracle, solution, lipschitz = planted(seed, strength=strength)
    phi = 1.5 if adaptive else (1 + np.sqrt(5)) / 2
    method = methods.GoldenRatio(phi=phi, step=None if adaptive else phi / (2 * lipschitz))
    x, steps = sequence(oracle, method)
    averages = [x[1]]
    for row in x[2:]:
        averages.append(((phi - 1) * row + averages[-1]) / phi)
    theta = phi * steps[1:] / steps[:-1]
    distance = squares(np.array(averages[1:]) - solution)
    assert_falls(phi / (phi - 1) * distance + theta / 2 * squares(np.diff(x[1:], axis=0)))


@pytest.fixture
def slow_rotations(oracle_of):
    """Rotations at speeds from 0.01 to 1, on which unaccelerated methods fall as 1/√n."""
    M = np.kron(np.diag(np.logspace(-2, 0, 4)), [[0, -1], [1, 0]])
    return oracle_of(lambda x: M @ x), M


def test_anchored_extragradient_meets_its_bound(slow_rotations):
    oracle, M = slow_rotations
    x, _ = sequence(oracle, methods.AnchoredExtragradient(step=1 / 8, restart=False), 20_000)
    bound = 260 * (START @ START) / np.arange(1, len(x) + 1) ** 2
    assert np.all(squares(x @ M.T) <= bound)
    plain, _ = sequence(oracle, methods.Extragradient(step=1 / 8), 20_000)
    assert not np.all(squares(plain @ M.T) <= bound)


def test_kim_uses_the_true_resolvent_and_meets_its_bound(slow_rotations):
    oracle, M = slow_rotations
    x, _ = sequence(oracle, methods.Kim(step=1.0, restart=False, accuracy=1e-12), 150)
    exact, y = [START], [START, START]
    for k in range(150):
        exact.append(np.linalg.solve(np.eye(8) + M, y[-1]))
        y.append(exact[-1] + k / (k + 2) * (exact[-1] - 2 * exact[-2] + y[-2]))
    np.testing.assert_allclose(x, exact, atol=1e-9)
    assert np.all(squares(x[1:] - y[1:-1]) <= (START @ START) / np.arange(1, 151) ** 2)
    assert oracle.operator_calls > 10 * 150


@given(seeds, st.floats(0.05, 2))
def test_kim_meets_its_bound_with_constraints(planted, seed, step):
    oracle, solution, _ = planted(seed, strength=0.0)
    x, _ = sequence(oracle, methods.Kim(step=step, restart=False), 12)
    y = [START, START]
    for k in range(12):
        assert np.linalg.norm(x[k + 1] - y[-1]) <= np.linalg.norm(START - solution) / (k + 1)
        y.append(x[k + 1] + k / (k + 2) * (x[k + 1] - 2 * x[k] + y[-2]))


def test_mainge_follows_its_formula_and_slows_faster_than_one_over_n(oracle_of):
    M = np.kron(np.diag(np.logspace(-1, 0, 4)), [[0, -1], [1, 0]])
    oracle = oracle_of(lambda x: M @ x)
    y, _ = sequence(oracle, methods.Mainge(step=1.0, restart=False), 600, state=True)
    exact, w = [START, START], START
    for n in range(600):
        alpha, delta = 1 - 5 / (n + 7), 1 - 3 / (n + 7)
        w = exact[-1] + alpha * (exact[-1] - exact[-2]) + delta * (w - exact[-1])
        exact.append((w + alpha * np.linalg.solve(np.eye(8) + (1 + alpha) * M, w)) / (1 + alpha))
    np.testing.assert_allclose(y, exact[1:], atol=1e-6)
    scaled = np.arange(1, 601) * np.linalg.norm(np.diff(y, axis=0), axis=1)
    assert scaled[-50:].max() < scaled.max() / 2


@pytest.mark.parametrize(
    "constants", [{}, {"a": 0.3, "b": 1, "c": 4, "a1": 2, "a2": 2.5, "c_bar": 3}]
)
def test_mainge_makes_three_sequences_from_six_constants(slow_rotations, constants):
    oracle, M = slow_rotations
    y, _ = sequence(oracle, methods.Mainge.paper(step=0.5, **constants), 12, state=True)
    a, b, c, a1, a2, c_bar = constants.values() or (1, 0.5, 2, 0.5, 0.9, 1)
    exact, w, k = [START, START], START, 1
    for n in range(12):
        inertia, correction = 1 - a1 / (b * n + c_bar), 1 - a2 / (b * n + c_bar)
        w = exact[-1] + inertia * (exact[-1] - exact[-2]) + correction * (w - exact[-1])
        exact.append((w + k * np.linalg.solve(np.eye(8) + 0.5 * (1 + k) * M, w)) / (1 + k))
        k *= 1 + a / (b * (n + 1) + c)
    np.testing.assert_allclose(y, exact[1:], atol=1e-6)


def test_two_corrections_follow_their_formula(slow_rotations):
    oracle, M = slow_rotations
    y, _ = sequence(oracle, methods.TwoCorrectionProximalPoint(alpha=0.5, delta=0.7, step=2.0))
    exact, w = [START, START], [START, START]
    for _ in range(40):
        corrections = 0.7 * 1.5 * (w[-1] - exact[-1]) - 0.5 * 0.7 * (w[-2] - exact[-2])
        w.append(exact[-1] + 0.5 * (exact[-1] - exact[-2]) + corrections)
        exact.append(np.linalg.solve(np.eye(8) + 2 * M, w[-1]))
    np.testing.assert_allclose(y, exact[1:], atol=1e-6)


@given(seeds, st.floats(0, 0.8), st.floats(0, 0.99))
def test_two_corrections_lose_energy_or_are_refused(planted, seed, alpha, delta):
    oracle, solution, _ = planted(seed, strength=0.0)
    xi = (1 + delta) / (1 - delta)
    if xi * (1 - alpha) ** 2 <= alpha * (1 + alpha):
        with pytest.raises(ValueError, match="delta must lie in"):
            methods.TwoCorrectionProximalPoint(alpha=alpha, delta=delta)
        return
    method = methods.TwoCorrectionProximalPoint(alpha=alpha, delta=delta, step=0.5, accuracy=1e-12)
    u = [START, START]
    for row in sequence(oracle, method, 12)[0][1:]:
        u.append((1 - delta) * row + delta * (u[-1] + alpha * (u[-1] - u[-2])))
    assert_falls(inertial_energy(np.array(u), solution, alpha, xi))


@given(seeds, strengths)
def test_subgradient_extragradient_contracts_on_one_projection_a_step(planted, seed, strength):
    oracle, solution, lipschitz = planted(seed, strength=strength, weight=0.0)
    method = methods.SubgradientExtragradient(step=0.7 / lipschitz)
    x, _ = sequence(oracle, method, state=True)
    assert oracle.prox_calls == 40 + 2  # Two make sure that the prox is a projection.
    y, _ = sequence(oracle, method)
    assert_falls(squares(x - solution), by=(1 - 0.7**2) * squares(x[:-1] - y[1:]))


def test_the_stand_in_meets_its_condition_by_default_and_not_at_the_papers_values():
    def meets(method):
        return 2 * method.alpha * (1 + method.alpha) < (1 - method.mu) * (1 - method.alpha) ** 2

    preset = methods.InertialExtragradient.paper()
    assert meets(methods.InertialExtragradient()) and meets(replace(preset, alpha=0.154))
    assert not meets(preset) and not meets(replace(preset, alpha=0.155))
