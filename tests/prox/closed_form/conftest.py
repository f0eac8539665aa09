"""The catalogue of models, shared by the tests in this folder."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp


def closed_models(rng):
    """name -> function returning (x, g, constraints), each with a closed form."""
    x, t, s = cp.Variable(5), cp.Variable(), cp.Variable(3)
    X, Q = cp.Variable((3, 4)), cp.Variable((3, 3))
    S, P = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
    a, c, w = rng.normal(size=5), rng.normal(size=5), rng.uniform(0.3, 3, 5)
    A, tall, B = rng.normal(size=(2, 5)), rng.normal(size=(8, 5)), rng.normal(size=(3, 4))
    C, r = rng.normal(size=(3, 3)), rng.uniform(0.3, 3)
    gram, endless = tall.T @ tall, np.array([1, np.inf, 2, np.inf, 0.5])

    def declared(shape, g=None, **attributes):
        variable = cp.Variable(shape, **attributes)
        return variable, g and g(variable), []

    def nonnegative_height():
        height = cp.Variable(nonneg=True)
        return [x, height], height, [cp.norm2(x) <= height]

    return {
        "nothing": lambda: (x, None, []),
        "linear": lambda: (x, c @ x + 3, []),
        "box": lambda: (x, None, [x >= a, x <= a + w]),
        "scaled box": lambda: (x, c @ x, [cp.multiply(a, x) + 1 >= c, -x / 2 <= 400]),
        "infinite bounds": lambda: (x, None, [x <= endless, x >= -np.inf, cp.NonNeg(x + 1)]),
        "fixed entries": lambda: (x, cp.norm1(x), [2 * x[:2] == a[:2], cp.Zero(x[4] - 1)]),
        "duplicated bounds": lambda: (x, None, [x >= 0, 2 * x >= 0, x[[0, 0]] <= w[:2]]),
        "bounds as a matrix": lambda: (x, None, [sp.vstack([sp.eye(5), -sp.eye(5)]) @ x <= r]),
        "max-norm ball": lambda: (x, cp.norm1(x), [cp.norm_inf(x - a) <= r]),
        "absolute bounds": lambda: (x, None, [cp.abs(x[:3] - 1) <= w[:3], x[3:] ** 2 <= r]),
        "largest entry": lambda: (x, None, [cp.max(x) <= r, cp.min(2 * x) >= -1]),
        "nonneg": lambda: declared(4, cp.norm1, nonneg=True),
        "nonpos": lambda: declared((2, 2), nonpos=True),
        "pos scalar": lambda: declared((), cp.square, pos=True),
        "bounds attribute": lambda: declared(5, bounds=[a, a + endless]),
        "diag": lambda: declared((3, 3), lambda D: cp.sum(cp.abs(D - C)), diag=True),
        "l1": lambda: (x, r * cp.norm1(x), []),
        "weighted shifted l1": lambda: (x, w @ cp.abs(x - a) + c @ x, [x >= -1, x <= 2]),
        "l1 with a zero weight": lambda: (x, cp.norm1(cp.multiply(w * (a > 0), x) - c), []),
        "l1 of a matrix": lambda: (X, cp.sum(cp.abs(X.T - B.T)), [X[0] >= 0, X[:, 1] <= 1]),
        "several kinks": lambda: (x, sum(cp.norm1(x[k:] - a[k]) for k in range(5)), []),
        "hinge": lambda: (x, cp.sum(cp.pos(1 - cp.multiply(a, x))), []),
        "pinball": lambda: (x, cp.sum(cp.scalene(x - a, 0.2, r)), [x <= 1]),
        "piecewise linear": lambda: (x, cp.sum(cp.maximum(-r * x, a, w[0] * x - 1, a + 0)), []),
        "concave minimum": lambda: (x, -cp.sum(cp.minimum(x, 2 * x + a, 1)), []),
        "Huber": lambda: (x, w @ cp.huber(2 * x - a, r), []),
        "Huber, l1 and box": lambda: (x, cp.sum(cp.huber(x[1:], r)) + cp.norm1(x - a), [x <= 2]),
        "elastic net": lambda: (x, r * (cp.norm1(x) + cp.sum_squares(x) / 2), [x >= -3]),
        "squares": lambda: (x, w @ cp.square(x - a) + cp.norm2(x) ** 2, []),
        "diagonal form": lambda: (x, cp.quad_form(x - a, np.diag(w)), [x >= 0]),
        "entropy": lambda: (x, -w @ cp.entr(x) + c @ x, []),
        "entropy in a box": lambda: (x, -cp.sum(cp.entr(2 - 3 * x)), [x >= -1]),
        "divergence": lambda: (x, cp.sum(cp.kl_div(x[:3], w[:3])) + cp.rel_entr(r, x[3]), []),
        "log barrier": lambda: (x, -w @ cp.log(x), [x <= 3]),
        "shifted log": lambda: (x, -cp.sum(cp.log1p(x / r)) + cp.norm1(x) + cp.sum(x**2), []),
        "half-space": lambda: (x, c @ x, [a @ x <= r]),
        "hyperplane": lambda: (x, w @ x**2, [a @ x == r]),
        "simplex": lambda: (x, c @ x + cp.norm1(x), [x >= 0, cp.sum(x) == r]),
        "solid simplex": lambda: (x, None, [x >= 0, w @ x <= r]),
        "knapsack": lambda: (x, None, [x >= -1, x <= endless, a @ x >= -0.2]),
        "simplex in each row": lambda: (X, None, [X >= 0, cp.sum(X, axis=1) == w[:3]]),
        "affine set": lambda: (x, c @ x, [A @ x == a[:2]]),
        "dependent rows": lambda: (x, None, [A @ x == A @ a, A[0] @ (x - a) == 0, x[0] == a[0]]),
        "margins": lambda: (Q, None, [cp.sum(Q, axis=0) == 1, Q @ np.ones(3) == 1]),
        "l1 ball": lambda: (x, c @ x, [cp.norm1(x - a) <= r]),
        "weighted l1 ball": lambda: (x, None, [w @ cp.abs(x) <= r, x[:2] >= 0, x <= 0.7]),
        "l2 ball": lambda: (x, c @ x, [2 * cp.norm2(x - a) <= r]),
        "squared l2 ball": lambda: (x, None, [cp.sum_squares(x) <= r, x >= 0]),
        "l2 ball as a cone": lambda: (x, None, [cp.SOC(cp.Constant(r), a - x)]),
        "l1 in a centred ball": lambda: (x, w @ cp.abs(x), [cp.norm2(x) <= r]),
        "ellipsoid": lambda: (x, None, [w @ cp.square(x - a) <= r]),
        "ball in each column": lambda: (X, None, [cp.norm(X, 2, axis=0) <= w[:4]]),
        "cone": lambda: ([x, t], None, [cp.norm2(x - a) <= r * t + 1]),
        "cone constraint": lambda: (x, c @ x, [cp.SOC(-2 * x[0], -x[1:])]),
        "cones by row": lambda: ([X, s], None, [cp.SOC(s, X, axis=1)]),
        "cones by column": lambda: (X, None, [cp.SOC(X[0], X[1:] - B[1:])]),
        "cone with a nonneg height": nonnegative_height,
        "l2": lambda: (x, r * cp.norm2(x - a) + c @ x, []),
        "weighted l2": lambda: (x, cp.norm2(cp.multiply(w, x - a)), []),
        "Frobenius": lambda: (X, cp.norm(X - B, "fro") + cp.sum_squares(X), []),
        "groups": lambda: (x, cp.norm2(x[[0, 3]]) + r * cp.norm2(x[1:3]) + cp.norm1(x), []),
        "groups by row": lambda: (X, w[:3] @ cp.norm(X, 2, axis=1), [X >= 0]),
        "mixed norm": lambda: (X, cp.mixed_norm(X, 2, 1), []),
        "nuclear": lambda: (X, r * cp.normNuc(X - B) + cp.trace(B.T @ X), []),
        "symmetric": lambda: (S, cp.norm1(S) + cp.sum(cp.multiply(C, S)), [S <= 1]),
        "symmetric nuclear": lambda: (S, cp.normNuc(S), []),
        "PSD": lambda: (P, cp.trace(C @ P), []),
        "NSD": lambda: declared((2, 2), NSD=True),
        "PSD constraint": lambda: (S, cp.sum_squares(S), [S >> C + C.T]),
        "PSD without symmetry": lambda: (Q, None, [2 * Q << C + C.T]),
        "log determinant": lambda: (S, -r * cp.log_det(S) + cp.trace(C @ S), []),
        "log determinant in its cone": lambda: (P, cp.sum_squares(P) - cp.log_det(P), [P >> 0]),
        "shifted log determinant": lambda: (Q, -cp.log_det(C - 2 * Q), []),
        "largest eigenvalue": lambda: (Q, r * cp.lambda_max(2 * Q - C), []),
        "smallest eigenvalue": lambda: (S, -cp.lambda_min(S - C - C.T), []),
        "spectral norm": lambda: (X, r * cp.sigma_max(B - 3 * X), []),
        "symmetric spectral norm": lambda: (S, cp.norm(S, 2) + cp.trace(C @ S), []),
        "nuclear ball": lambda: (X, None, [2 * cp.normNuc(X - B) <= r]),
        "spectral ball": lambda: (S, None, [cp.sigma_max(-2 * S) <= r]),
        "least squares": lambda: (x, r * cp.sum_squares(tall @ x - 1) + c @ x, []),
        "wide least squares": lambda: (x, cp.sum_squares(A @ x - 1) + cp.sum_squares(x), []),
        "plain form": lambda: (x, r * cp.quad_form(x[::-1] - a, gram) + c @ x, []),
        "quadratic form": lambda: (x, cp.quad_form(2 * x - a, gram) + w @ x**2, []),
        "singular form": lambda: (x, cp.quad_form(x, A.T @ A, assume_PSD=True), []),
        "blocks": lambda: (
            [x, t, s],
            cp.norm2(x[:3]) + cp.abs(t - 1) + cp.sum(cp.huber(x[3:])),
            [s >= 0, cp.sum(s) == 1],
        ),
    }


def pytest_generate_tests(metafunc):
    if "closed_name" in metafunc.fixturenames:
        metafunc.parametrize("closed_name", closed_models(np.random.default_rng(0)))


@pytest.fixture(scope="session")
def closed_model():
    return lambda name, seed=0: closed_models(np.random.default_rng(seed))[name]()
