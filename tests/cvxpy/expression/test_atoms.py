"""Every atom, against CVXPY's own value and against central differences."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap
from cvxpy.atoms.atom import Atom

from mvi_cvx._cvxpy.atoms.table import TABLE
from mvi_cvx._cvxpy.expression import CompiledGraph, CompiledMap, jacobian
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.layout import VariableLayout

rng = np.random.default_rng(0)
s, x = cp.Variable(nonneg=True), cp.Variable(3, pos=True)
X, Z = cp.Variable((2, 3)), cp.Variable((2, 3, 2))
LAYOUT = VariableLayout([s, x, X, Z])
POINT = rng.uniform(0.3, 0.9, LAYOUT.size)
A, B = rng.normal(size=(4, 3)), rng.normal(size=(3, 3))
P = cp.Parameter((3, 3), value=B)
p = cp.Parameter(nonneg=True, value=0.55)
S = psd_wrap(X.T @ X + np.diag([1.0, 2.0, 4.0]))
R = psd_wrap(cp.outer(x, x) + np.eye(3))

CASES = """
s; x[::-1]; X[1, 1:]; X[[1, 0, 1], [2, 2, 0]]; x[np.array([True, False, True])]; X.T; x[None, :]
cp.transpose(Z, (1, 2, 0)); cp.reshape(X, (3, 2), order="F"); cp.vec(Z, order="C"); X + x; X - s
cp.hstack([x, s, 2.0]); cp.vstack([X, x]); cp.concatenate([X, X**2], axis=1); cp.diag(x, 1)
cp.diag(S); cp.upper_tri(S); cp.bmat([[X], [S]]); X + X[:, :1]; x + s + x + 1 + x**2; cp.real(x)
A @ x; x @ A.T; A @ X.T; X @ B; sp.csr_array(A) @ x; X @ sp.csc_array(B); A[0] @ x; x @ x; X @ x
x @ X.T; X @ X.T; P @ x; (p * P + B) @ X.T; X @ P; Z @ X; B @ Z; x @ Z; A @ cp.exp(B @ x)
cp.multiply(sp.csr_array(A[:2]), X); cp.multiply(X, x); x / cp.sum(x); 1 / x; x / p; s * x; -p * x
cp.kron(A, X); cp.kron(X, A); cp.convolve(A[:, 0], x); cp.trace(S); cp.trace(X @ X.T)
cp.einsum("ij,j->i", X, x); cp.diff(X, axis=1); cp.quad_form(x, B @ B.T); cp.conj(x); cp.imag(x)
cp.quad_form(x, psd_wrap(P)); cp.quad_form(A[0], S); cp.sum(Z, axis=(0, 2)); cp.sum(s)
cp.sum(X, axis=0, keepdims=True); cp.mean(X, axis=1); cp.cumsum(Z, axis=1); cp.cumprod(X, axis=1)
cp.cummax(X, axis=1); cp.cumsum(X, axis=None); cp.cumsum(cp.vec(Z, order="F")); cp.prod(Z, axis=1)
cp.prod(X); cp.max(Z, axis=1); cp.min(X); cp.ptp(x); cp.std(x); cp.tv(X); cp.cvar(x, 0.5)
x**2; (x - 1) ** 3; x**0.7312; x**-1; x**0; x**1; cp.power(x, p); cp.power(x, 1.3, approx=False)
cp.sqrt(X); 2**x; cp.exp(x); cp.log(x); cp.log1p(x); cp.entr(x); cp.rel_entr(x, X); cp.kl_div(x, s)
cp.logistic(x); cp.xexp(x); cp.nlp.sin(x); cp.nlp.cos(x); cp.nlp.tan(x); cp.nlp.sinh(x)
cp.nlp.tanh(x); cp.nlp.asinh(x); cp.nlp.atanh(x); cp.nlp.normcdf(x); cp.loggamma(x)
cp.log_normcdf(x); cp.abs(x - 0.6); cp.pos(X - 0.6); cp.maximum(X, x, 0.5); cp.minimum(x, s, p)
cp.huber(X, p); cp.huber(-X, 0.6); cp.ceil(5 * x); cp.floor(5 * x); cp.sign(x - 0.6); cp.length(x)
cp.norm1(X - 0.6, axis=0); cp.norm_inf(X - 0.6); cp.norm(X, 2, axis=1); cp.pnorm(x - 0.6, 3)
cp.pnorm(x, 0.5); cp.harmonic_mean(x); cp.norm(X, "fro"); cp.geo_mean(x); cp.geo_mean(x, [1, 0, 3])
cp.geo_mean(X, axis=1); cp.geo_mean(X, [1, 2, 3, 4, 5, 6]); cp.inv_prod(x); cp.sum_squares(X)
cp.log_sum_exp(900 * X, axis=0) / 900; cp.log_sum_exp(x); cp.sum_largest(X, 2.5)
cp.sum_smallest(X, 2, axis=1); cp.dotsort(X, [3, -1]); cp.quad_over_lin(X, s, axis=0)
cp.dist_ratio(x, A[0], A[1]); cp.perspective(cp.sum(cp.exp(x)), s); cp.one_minus_pos(x)
cp.gmatmul(A, x); cp.log_det(S); cp.tr_inv(S); cp.matrix_frac(x, S); cp.matrix_frac(X.T, S)
cp.eye_minus_inv(X @ X.T / 9); cp.lambda_max(S); cp.lambda_min(S); cp.lambda_sum_largest(S, 2)
cp.condition_number(S); cp.von_neumann_entr(S); cp.sigma_max(X); cp.normNuc(X)
cp.gen_lambda_max(S, R); cp.pf_eigenvalue(X[:, :2]); cp.quantum_rel_entr(S, R); cp.Constant(A) * p
"""
cases = pytest.mark.parametrize("text", CASES.strip().replace("\n", "; ").split("; "))


def differences(function, step=1e-6):
    moves = step * np.eye(len(POINT))
    return np.transpose([function(POINT + h) - function(POINT - h) for h in moves]) / (2 * step)


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@cases
def test_value_and_jacobian(text, monkeypatch):
    expression = eval(text)
    for variable, value in zip(LAYOUT.variables, LAYOUT.split(POINT), strict=True):
        variable.value = value
    compiled = CompiledMap([expression], LAYOUT)
    expected = np.ravel(dense(expression.value))
    np.testing.assert_allclose(compiled.value(POINT), expected, rtol=1e-11, atol=1e-13)
    both = compiled.value(np.column_stack([POINT, 1.01 * POINT]))
    np.testing.assert_allclose(both.T, [expected, compiled.value(1.01 * POINT)], atol=1e-12)

    slopes = differences(compiled.value)
    np.testing.assert_allclose(compiled.jacobian(POINT), slopes, rtol=1e-6, atol=1e-7)
    for limit in ("max_solved_length", "max_dense_width"):
        monkeypatch.setattr(jacobian, "_SETTINGS", replace(jacobian._SETTINGS, **{limit: 0}))
        as_if_larger = CompiledMap([expression], LAYOUT).jacobian(POINT)
        np.testing.assert_allclose(dense(as_if_larger), slopes, rtol=1e-6, atol=1e-7)


@cases
def test_gradient_and_hessian(text):
    expression = eval(text)
    weights = np.linspace(1, 2, expression.size).reshape(expression.shape)
    inputs = input_nodes(LAYOUT)
    scalar = Lowering(inputs)(cp.sum(cp.multiply(weights, expression)))
    value = CompiledGraph([scalar], LAYOUT.size).value
    slope = CompiledGraph(gradient(scalar, list(inputs.values())), LAYOUT.size)
    np.testing.assert_allclose(slope.value(POINT), differences(value)[0], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(slope.jacobian(POINT), differences(slope.value), 1e-5, 1e-6)


def test_every_atom_of_cvxpy_has_a_rule():
    def leaves(kind):
        return {kind}.union(*map(leaves, kind.__subclasses__()))

    own = {kind for kind in leaves(Atom) if kind.__module__.startswith("cvxpy.")}
    missing = {kind.__name__ for kind in own if kind not in TABLE or TABLE[kind].formula is None}
    abstract = {"Atom", "AffAtom", "AxisAtom", "Elementwise", "BinaryOperator", "UnaryOperator"}
    logical = {"LogicExpression", "_NaryLogicExpression", "And", "Or", "Not", "Xor"}
    assert missing == abstract | logical | {"Wrap", "SymbolicQuadForm", "SuppFuncAtom"}
