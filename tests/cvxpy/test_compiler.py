"""Cone programs, solved by Clarabel alone, against NumPy's values and CVXPY's multipliers."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._cvxpy.conic import CompiledModel
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.walk import walk
from mvi_cvx._prox.cone_source import ATTRIBUTES, SHARED, G

RNG = np.random.default_rng(0)
x, X, Y = cp.Variable(5), cp.Variable((3, 3)), cp.Variable((2, 3, 4))
s = cp.Variable(nonneg=True)
v, W = RNG.uniform(0.5, 2, 5), RNG.uniform(0.5, 2, Y.shape)
V = np.array([[2.0, 0.3, -0.4], [0.3, 1.5, 0.2], [-0.4, 0.2, 1.0]])
POINT = {x: v, X: V, Y: W, s: np.array(0.7)}
B, WEIGHTS = RNG.normal(size=(5, 5)), np.array([1.0, np.pi, 0, np.e, 1e-4])
SKEW = B @ B.T + B - B.T
LAPLACIAN = sp.csr_array(np.diff(np.eye(5)) @ np.diff(np.eye(5)).T)


class mirrored(AffAtom):
    """An affine atom that CVXPY does not have."""

    def numeric(self, values):
        return values[0] + 2 * values[0][::-1] + 1

    def shape_from_args(self):
        return self.args[0].shape


def support():
    u = cp.Variable(5)
    return cp.suppfunc(u, [cp.norm(u - 1) <= 2])(x)


def distance():
    u = cp.Variable(5)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - u)), [u <= 1]), [u])


def norm(values, p):
    return np.sum(np.abs(values) ** p) ** (1 / p)


#: Each term, with its value where CVXPY's own is missing or rounded.
TERMS = [
    *(cp.power(x, p) for p in (-2, -1, -0.3001, 0, 1 / 3, 0.5, 0.7003, 1, 4 / 3, 1.5003, 2, 3, 4)),
    *(cp.power(x, p, approx=False) for p in (-0.5, 0.25, 1.7, 2)),
    *(cp.power(x - 1, p, approx=p != 6) for p in (2, 4, 6, 8)),
    *((cp.pnorm(x - 1, p), norm(v - 1, p)) for p in (4 / 3, 1.5, 2, 2.0003, 3, np.pi, 4)),
    *((cp.pnorm(x, p), norm(v, p)) for p in (-1, -0.5003, 0.5, 0.3331)),
    *(
        atom(Y - 1, axis=axis, keepdims=keepdims)
        for atom in (
            cp.pnorm,
            cp.norm1,
            cp.norm_inf,
            cp.max,
            cp.min,
            cp.log_sum_exp,
            cp.sum_squares,
        )
        for axis, keepdims in ((0, False), (1, True), (-1, False))
    ),
    *(atom(Y - 1, axis=axis) for atom in (cp.cumsum, cp.cummax) for axis in (0, 1, 2)),
    *(atom(Y, axis=(0, 2)) for atom in (cp.max, cp.sum, cp.log_sum_exp, cp.sum_squares)),
    *(atom(x - 1) for atom in (cp.abs, cp.pos, cp.neg, cp.exp, cp.logistic, cp.log1p, cp.ptp)),
    *(atom(x) for atom in (cp.log, cp.entr, cp.geo_mean, cp.harmonic_mean, cp.inv_prod)),
    *(atom(x) for atom in (cp.var, cp.std, cp.tv, cp.log_normcdf, cp.loggamma, mirrored)),
    *(atom(X) for atom in (cp.lambda_max, cp.lambda_min, cp.log_det, cp.tr_inv, cp.tv)),
    *(atom(Y[0]) for atom in (cp.normNuc, cp.sigma_max, cp.mixed_norm)),
    *(cp.sum_largest(x - 1, k) for k in (1, 2.5, 5, 7)),
    *(cp.lambda_sum_largest(X, k) for k in (1.5, 2, 4)),
    (cp.geo_mean(x, WEIGHTS), np.prod(v ** (WEIGHTS / WEIGHTS.sum()))),
    cp.geo_mean(x, [1, 2, 0, 3, 7]),
    cp.geo_mean(x, approx=False),
    cp.geo_mean(x, [0, 0, 1, 0, 0]),
    mvi.power(x, [0, 1, 1.5003, 4, -0.7]),
    mvi.power(X[0, 0], [0.3001, 0.5]),
    cp.xexp(cp.abs(x)),
    cp.sum_smallest(x, 2),
    cp.cvar(x, 0.7),
    cp.dotsort(x, [3, -1, 2]),
    cp.maximum(x, 1, x[0]),
    cp.minimum(X, x[:3], 1),
    cp.huber(x - 1, 0.3),
    cp.kl_div(x, x[0]),
    cp.rel_entr(2, x),
    cp.rel_entr(x[:3], Y[0, :, :3] + 1),
    cp.quad_over_lin(x - 1, 3),
    cp.quad_over_lin(Y, cp.sqrt(x[0]), axis=1),
    cp.sum_squares(B @ x - 1),
    cp.sum_squares(cp.pos(x - 1)),
    cp.square(cp.norm(Y - 1, 2, axis=1)),
    cp.sum_squares(cp.norm(Y - 1, 2, axis=0), axis=1),
    cp.square(cp.abs(x - 1)),
    cp.quad_form(x - 1, cp.psd_wrap(SKEW)),
    cp.quad_form(B @ x, -B[:2].T @ B[:2]),
    cp.quad_form(x, LAPLACIAN),
    cp.quad_form(x, np.zeros((5, 5))),
    cp.matrix_frac(x[:3], X),
    cp.von_neumann_entr(cp.symmetric_wrap(X)),
    (
        cp.von_neumann_entr(cp.symmetric_wrap(X), (1, 1)),
        -np.linalg.eigvalsh(V) @ np.log(np.linalg.eigvalsh(V)),
    ),
    cp.quantum_rel_entr(cp.symmetric_wrap(X[:2, :2]), cp.symmetric_wrap(X[1:, 1:])),
    cp.perspective(cp.sum_squares(x - 1) + cp.exp(x[0]) + 2, s),
    cp.perspective(cp.geo_mean(x + 1) - 3, s),
    (support(), v.sum() + 2 * norm(v, 2)),
    (distance() + 1, np.maximum(v - 1, 0).sum() + 1),
    cp.transforms.indicator([x >= 0]) + x[0],
    cp.norm1(cp.cumsum(cp.square(x))),
    cp.kron(np.ones((2, 1)), X) @ V,
    cp.convolve([1, -2], x),
    Y @ W[0].T,
    B[:2] @ cp.diag(x) @ B,
    cp.diag(x) @ B[:, :2] + cp.reshape(v @ cp.diag(x) + cp.diag(v) @ x, (5, 1), order="C"),
    cp.einsum("ijk,jk->ik", Y, W[0]),
    cp.partial_trace(cp.kron(np.eye(2), X), (2, 3), 0),
    cp.trace(X @ V) + cp.diag(x, 1)[1:, 1:].T + cp.upper_tri(X)[1],
]
if not cp.__version__.startswith("1.8."):
    TERMS += [cp.geo_mean(Y, [1, 2, 4], axis=1), cp.sum_largest(Y, 2, axis=1)]


def term_of(case):
    return case[0] if isinstance(case, tuple) else case


def solve(program):
    P, c, A, b, sizes = program
    cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonneg)]
    cones += map(clarabel.SecondOrderConeT, sizes.second_order)
    cones += map(clarabel.PSDTriangleConeT, sizes.semidefinite)
    cones += [clarabel.ExponentialConeT()] * sizes.exponential
    cones += map(clarabel.PowerConeT, sizes.power)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    upper, A = sp.csc_matrix(sp.triu(P)), sp.csc_matrix(A)
    return clarabel.DefaultSolver(upper, c, A, b, cones, settings).solve()


def least(g, constraints=()):
    declared = Declaration(list(POINT), g, [*constraints, *(u == at for u, at in POINT.items())])
    variables = [*POINT, *declared.auxiliary]
    model = CompiledModel(variables, declared.g, declared.constraints)
    answer = solve(model.program())
    assert "Solved" in str(answer.status)
    return answer.obj_val + model.constant


@pytest.mark.parametrize("case", TERMS, ids=lambda case: str(term_of(case))[:30])
def test_a_term_has_its_value_in_g_and_in_a_constraint(case):
    for variable, value in POINT.items():
        variable.value = value
    term, value = case if isinstance(case, tuple) else (case, case.value)
    weights = np.random.default_rng(1).uniform(1, 2, term.shape) * (1 if term.is_convex() else -1)
    g, expected = cp.sum(cp.multiply(weights, term)), np.sum(weights * value)
    top = cp.Variable(term.shape)
    assert least(g) == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert least(cp.sum(top), [cp.multiply(weights, term) <= top]) == pytest.approx(
        expected, rel=1e-6, abs=1e-7
    )
    declared = Declaration(list(POINT), g, ())
    if not declared.auxiliary and "SuppFunc" not in str(term):
        flat = declared.layout.flatten(list(POINT.values()), "x")
        assert declared.as_written.at(flat, {}, 1e-8).g == pytest.approx(expected, rel=1e-12)


def test_the_terms_cover_every_convex_atom():
    used = {type(part) for case in TERMS for part in walk([term_of(case)])}
    of_integers = {"Not", "And", "Or", "Xor"}
    assert {kind.__name__ for kind in set(CANON_METHODS) - used} - of_integers <= {
        "Pnorm",
        "special_index",
    }


@pytest.mark.parametrize("p", [4 / 3, 1.5, 1.5003, 3, 6])
def test_a_power_keeps_its_base_nonnegative(p):
    model = CompiledModel([x], cp.sum(cp.power(x, p) + x), [])
    assert_allclose(solve(model.program()).x[:5], 0, atol=1e-6)


ALPHA = RNG.dirichlet(np.ones(3), 4)
CONSTRAINTS = [
    lambda: x[0] <= 0.1,
    lambda: x[:3] == X,
    lambda: cp.NonNeg(Y - 1),
    lambda: cp.Zero(X[0] - 1),
    lambda: cp.norm(X, axis=1) <= 1,
    lambda: cp.SOC(x[0], x[1:]),
    lambda: cp.SOC(x[0] - 3, x[1]),
    lambda: cp.SOC(x[:4], Y[0]),
    lambda: cp.SOC(x[:3], Y[0], axis=1),
    lambda: X + np.triu(V) >> 3 * np.eye(3),
    lambda: Y[:, :, :3] >> 0,
    lambda: cp.ExpCone(x[0], x[1], x[2]),
    lambda: cp.ExpCone(Y[0], Y[1], Y[0] + 1),
    lambda: cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3),
    lambda: cp.PowCone3D(Y[0], Y[1], Y[0] + 1, ALPHA.T),
    lambda: cp.PowConeND(x[:3], x[4] + 3, ALPHA[0]),
    lambda: cp.PowConeND(Y[0], x[:4] + 3, ALPHA.T),
    lambda: cp.PowConeND(Y[0].T, x[:4] + 3, ALPHA, axis=1),
]


@pytest.mark.parametrize("make", CONSTRAINTS)
def test_multipliers_are_those_of_cvxpy(make):
    constraint, g = make(), sum(cp.sum_squares(u - at) for u, at in POINT.items())
    model = CompiledModel(list(POINT), g, [constraint])
    found = model.multipliers(np.array(solve(model.program()).z))[constraint.id]
    cp.Problem(cp.Minimize(g), [constraint]).solve("CLARABEL", canon_backend="SCIPY")
    expected = constraint.dual_value
    for ours, theirs in zip(
        *([d] if type(found) is not list else d for d in (found, expected)), strict=True
    ):
        assert np.shape(ours) == np.shape(theirs) and np.abs(theirs).max() > 0.01
        assert_allclose(ours, theirs, atol=1e-3)


def test_each_row_knows_its_owner():
    spread, u = cp.norm1(x), cp.Variable(2, nonneg=True)
    constraints = [spread <= 9, cp.norm(u) <= 1, spread + u[0] <= 1, x[0] == 1]
    model = CompiledModel([x, u], cp.max(x), constraints)
    model.program()
    counts = dict(zip(*np.unique(model.owners(), return_counts=True), strict=True))
    assert counts == {0: 1, 1: 4, 2: 1, 3: 1, G: 5, ATTRIBUTES: 2, SHARED: 10}


def test_squares_and_totals_take_no_more_than_they_need():
    n = 2_000
    u, signal = cp.Variable(n), cp.Parameter(n, value=np.ones(n))
    g = cp.sum_squares(cp.diff(u) - signal[1:]) + cp.norm(u - signal) ** 2
    program = CompiledModel([u], g, []).program()
    assert program.A.shape == (0, n) and program.P.nnz == 3 * n - 2
    program = CompiledModel([u], cp.square(cp.sum(u)), [u - cp.mean(u) <= signal]).program()
    assert program.A.shape == (n + 2, n + 2) and program.A.nnz + program.P.nnz < 5 * n


@pytest.mark.parametrize("stored", [sp.csr_array, np.asarray])
def test_a_linear_matrix_pencil(stored):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(5, 40, 30)) * (rng.random((5, 40, 30)) < 0.01)
    pencil = 1 + x[0] + sum(x[i] * stored(matrices[i]) for i in range(5))
    A, b = CompiledModel([x], None, [pencil >= 0]).program()[2:4]
    assert_allclose(b - A @ v, np.ravel(1 + v[0] + np.tensordot(v, matrices, 1)))


def test_rounding_in_a_symmetric_matrix_is_no_constraint():
    turn = np.linalg.qr(B)[0]
    matrices = [turn @ np.diag(row) @ turn.T for row in np.eye(5)]
    matrix = sum(x[i] * (m @ turn @ turn.T) for i, m in enumerate(matrices)) + turn @ turn.T
    prox = mvi.Prox(x, None, [cp.lambda_max(matrix) <= 2])
    assert_allclose(prox(v), np.minimum(v, 1), atol=1e-7)


@pytest.mark.parametrize("nested", [False, True])
def test_an_indefinite_quadratic_form_is_named(nested):
    term = cp.quad_form(x, cp.psd_wrap(B + B.T))
    with pytest.raises(mvi.ModelError, match=r"QuadForm.*indefinite"):
        CompiledModel([x], cp.pos(term) if nested else term, []).program()


def test_a_large_singular_quadratic_form_stays_sparse():
    n = 3_000
    u, difference = cp.Variable(n), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    point = np.sin(np.arange(n) / 9)
    model = CompiledModel([u], cp.pos(cp.quad_form(u, difference.T @ difference)), [u == point])
    assert model.program().A.nnz < 5 * n
    assert solve(model.program()).obj_val == pytest.approx(np.sum(np.diff(point) ** 2))
