"""Every closed form against plain CVXPY, and against what any prox must satisfy."""

import cvxpy as cp
import numpy as np
import pytest

from mvi_cvx._cvxpy.build import build_prox
from mvi_cvx._cvxpy.layout import VariableLayout

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def built(model):
    x, g, constraints = model
    layout = VariableLayout(x)
    return layout, build_prox(layout, g, tuple(constraints))


def plain_prox(layout, g, constraints, v, step):
    """The minimiser and the minimum."""
    flat = cp.hstack([cp.vec(variable, order="C") for variable in layout.variables])
    objective = cp.sum_squares((flat - v) / np.sqrt(2 * step)) + (0 if g is None else g)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    values = [variable.value for variable in layout.variables]
    return layout.flatten(values[0] if layout.single else values, "x"), problem.value


def pairing(constraint, dual):
    """The constraint's term in the Lagrangian, once its multiplier is seen to have a valid sign."""
    if isinstance(constraint, cp.SOC):
        body = np.reshape(dual[1], constraint.args[1].shape)
        assert np.all(np.linalg.norm(body, axis=constraint.axis) <= dual[0] + 1e-12)
        return -dual[0] @ constraint.args[0] - cp.sum(cp.multiply(body, constraint.args[1]))
    if isinstance(constraint, cp.constraints.PSD):
        assert np.linalg.eigvalsh(dual).min() >= -1e-12
    elif not isinstance(constraint, cp.Zero | cp.constraints.Equality):
        assert np.all(dual >= 0)
    sign = -1 if isinstance(constraint, cp.constraints.PSD | cp.NonNeg) else 1
    used = np.flatnonzero(dual)
    return (
        sign * np.ravel(dual)[used] @ cp.vec(constraint.expr, order="C")[used] if used.size else 0
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_point_and_multipliers_agree_with_cvxpy(closed_name, closed_model):
    _, g, constraints = model = closed_model(closed_name)
    layout, prox = built(model)
    assert prox.kind == "closed_form", prox.reason
    rng = np.random.default_rng(1)
    for step in (0.7, prox.admissible(rng.uniform(0.2, 3, layout.size))):
        v = 3 * rng.normal(size=layout.size)
        expected, least = plain_prox(layout, g, constraints, v, step)
        kept, u = v.copy(), prox(v, step)
        np.testing.assert_allclose(u, expected, atol=2e-4)
        assert np.array_equal(v, kept) and not np.shares_memory(u, v)
        if not constraints:
            continue
        duals = prox.multipliers(v, step)
        for constraint in constraints:
            ours, theirs = duals[constraint.id], constraint.dual_value
            if isinstance(theirs, list):
                assert list(map(np.shape, ours)) == list(map(np.shape, theirs))
            else:
                assert np.shape(ours) == constraint.shape
        # Multipliers need not be unique. They are right if they close the duality gap.
        priced = sum(pairing(c, duals[c.id]) for c in constraints) + (0 if g is None else g)
        assert plain_prox(layout, priced, [], v, step)[1] == pytest.approx(least, abs=1e-6)


def test_is_firmly_nonexpansive_at_every_scale(closed_name, closed_model):
    layout, prox = built(closed_model(closed_name))
    rng = np.random.default_rng(2)
    for size in (1e-12, 1e-4, 1.0, 1e5, 1e12):
        for step in (1e-12, 1.0, 1e12):
            v, w = size * rng.normal(size=(2, layout.size))
            p, q = prox(v, step), prox(w, step)
            rounding = 1e-13 * max(1, size, step, np.abs(p).max())
            assert np.linalg.norm(2 * (p - q) - (v - w)) <= np.linalg.norm(v - w) + rounding


def test_derivative_matches_differences(closed_name, closed_model):
    layout, prox = built(closed_model(closed_name))
    rng = np.random.default_rng(3)
    for _ in range(10):
        v, step = 2 * rng.normal(size=layout.size), rng.uniform(0.2, 3, layout.size)
        derivative = prox.derivative(v, step)
        assert (derivative is None) == (prox.groups.max() + 1 < layout.size)
        if derivative is not None:
            differences = (prox(v + 1e-6, step) - prox(v - 1e-6, step)) / 2e-6
            np.testing.assert_allclose(derivative, differences, atol=1e-7)
