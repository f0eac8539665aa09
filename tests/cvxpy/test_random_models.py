"""Random models with a parameter in every position, held to NumPy and to a fresh declaration."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mvi_cvx as mvi

N = 4
ROWS = (2, 2)


class Maker:
    """Makes parameters, and draws new values for all of them."""

    def __init__(self, seed):
        self.rng, self._draws = np.random.default_rng(seed), []

    def parameter(self, draw, **attributes):
        value = draw()
        self._draws.append((cp.Parameter(np.shape(value), value=value, **attributes), draw))
        return self._draws[-1][0]

    def normal(self, *shape):
        return self.parameter(lambda: self.rng.normal(size=shape) / 2)

    def between(self, low, high, *shape):
        return self.parameter(lambda: self.rng.uniform(low, high, shape), nonneg=True)

    def definite(self, order):
        def draw():
            root = self.rng.normal(size=(order, order))
            return root @ root.T / order + 0.1 * np.eye(order)

        return self.parameter(draw, PSD=True)

    def change(self):
        for parameter, draw in self._draws:
            if self.rng.random() < 0.7:
                parameter.value = draw()


def argument(m, x):
    """An affine expression of N entries, and the same in NumPy."""
    A, b, d = m.normal(N, N), m.normal(N), m.between(0.5, 2, N)
    return [
        (x, lambda u: u),
        (x - b, lambda u: u - b.value),
        (A @ x + b, lambda u: A.value @ u + b.value),
        (cp.multiply(d, x)[::-1] - b[0], lambda u: (d.value * u)[::-1] - b.value[0]),
        (x / cp.sqrt(d) + A @ b, lambda u: u / np.sqrt(d.value) + A.value @ b.value),
        (cp.cumsum(x) * (d[0] * d[1]), lambda u: np.cumsum(u) * d.value[0] * d.value[1]),
    ][m.rng.integers(6)]


def positive(function):
    """A function of w + 3, which is infinite where that is negative."""
    return lambda w: function(w + 3) if (w > -3).all() else np.inf


def convex(m, x):
    """A convex scalar expression, and the same in NumPy."""
    e, inner = argument(m, x)
    c, w3, S = m.between(0.3, 1.5), m.normal(3), m.definite(N)
    p, shares = m.rng.uniform(1.2, 3.5), m.rng.uniform(0.2, 1, N)
    E, I2 = cp.reshape(e, ROWS, order="C"), np.eye(2)

    def eig(w):
        return np.linalg.eigvalsh(w.reshape(ROWS) + w.reshape(ROWS).T)

    def svd(w):
        return np.linalg.svd(w.reshape(ROWS), compute_uv=False)

    choices = [
        (cp.norm1(e), lambda w: np.abs(w).sum()),
        (cp.norm2(e), np.linalg.norm),
        (cp.norm_inf(e), lambda w: np.abs(w).max()),
        (cp.pnorm(e, p), lambda w: np.linalg.norm(w, p)),
        (cp.mixed_norm(E), lambda w: np.linalg.norm(w.reshape(ROWS), axis=1).sum()),
        (cp.sum_squares(e), lambda w: w @ w),
        (cp.quad_over_lin(e, c), lambda w: w @ w / c.value),
        (cp.quad_form(e, S), lambda w: w @ S.value @ w),
        (cp.pos(cp.quad_form(e, S) - c), lambda w: max(w @ S.value @ w - c.value, 0)),
        (cp.matrix_frac(e, S), lambda w: w @ np.linalg.solve(S.value, w)),
        (cp.sum(cp.huber(e, c)), lambda w: 2 * special.huber(c.value, w).sum()),
        (
            cp.sum(cp.maximum(e, c * e, w3[0])),
            lambda w: np.fmax(np.fmax(w, c.value * w), w3.value[0]).sum(),
        ),
        (cp.sum_largest(e, 1.5), lambda w: np.sort(w)[-2:] @ [0.5, 1]),
        (cp.dotsort(e, w3), lambda w: np.sort(w) @ np.sort(np.append(w3.value, 0))),
        (cp.sum(cp.power(cp.abs(e), p)), lambda w: np.sum(np.abs(w) ** p)),
        (cp.sum(cp.power(e + 3, -p)), positive(lambda w: np.sum(w**-p))),
        (-cp.sum(cp.power(e + 3, 1 / p)), positive(lambda w: -np.sum(w ** (1 / p)))),
        (-cp.geo_mean(e + 3, shares), positive(lambda w: -np.prod(w ** (shares / shares.sum())))),
        (-cp.sum(cp.log(e + 3)), positive(lambda w: -np.log(w).sum())),
        (cp.sum(cp.kl_div(e + 3, c + 2)), positive(lambda w: special.kl_div(w, c.value + 2).sum())),
        (cp.log_sum_exp(e), special.logsumexp),
        (cp.sum(cp.logistic(e)), lambda w: np.logaddexp(0, w).sum()),
        (cp.lambda_max(E + E.T), lambda w: eig(w)[-1]),
        (-cp.log_det(E + E.T + 9 * I2), lambda w: -np.log(eig(w) + 9).sum()),
        (cp.normNuc(E), lambda w: svd(w).sum()),
        (cp.sigma_max(E), lambda w: svd(w)[0]),
    ]
    term, outer = choices[m.rng.integers(len(choices))]
    weight = m.between(0.2, 1)
    return weight * term, lambda u: weight.value * outer(inner(u))


def random_model(seed):
    m = Maker(seed)
    cap = m.between(0.5, 2, N)
    bounded = seed % 2 and not cp.__version__.startswith("1.8.")
    x, a = cp.Variable(N, bounds=[-cap, cap] if bounded else None), m.normal(N)
    terms = [convex(m, x) for _ in range(m.rng.integers(1, 3))]
    limits = [(*convex(m, x), m.between(0, 1)) for _ in range(m.rng.integers(3))]
    return m, x, a, cap, terms, limits


@pytest.mark.parametrize("seed", range(16))
def test_each_solve_is_right_for_the_present_parameters(seed):
    m, x, a, cap, terms, limits = random_model(seed)
    levels = [cp.Parameter() for _ in limits]
    g = sum(term for term, _ in terms)
    constraints = [limit[0] <= level for limit, level in zip(limits, levels, strict=True)]
    problem, prox = mvi.Problem(x, x - 4 * a, g, constraints), mvi.Prox(x, g, constraints)
    for _ in range(3):
        for level, (_, function, room) in zip(levels, limits, strict=True):
            level.value = function(np.zeros(N)) + 0.05 + room.value / 3
        result = problem.solve()
        assert result.solved
        assert_allclose(mvi.Problem(x, x - 4 * a, g, constraints).solve().x, result.x, atol=1e-6)
        assert_allclose(prox(4 * a.value), result.x, atol=1e-6)

        def excess(u):
            return np.array(
                [f(u) - top.value for (_, f, _), top in zip(limits, levels, strict=True)]
            )

        def lagrangian(u, y=result.multipliers):
            cost = np.sum((u - 4 * a.value) ** 2) / 2 + sum(f(u) for _, f in terms)
            return cost + np.dot(y, excess(u))

        assert (excess(result.x) <= 1e-7).all()
        assert_allclose(np.multiply(result.multipliers, excess(result.x)), 0, atol=1e-6)
        bound = cap.value if x.bounds else np.inf
        assert (np.abs(result.x) <= bound + 1e-9).all()
        # A slope that is off by a thousandth shows as a descent.
        nearby = np.clip(result.x + 2e-4 * m.rng.normal(size=(30, N)), -bound, bound)
        assert not np.nanmin([lagrangian(u) for u in nearby]) < lagrangian(result.x) - 3e-8
        m.change()
