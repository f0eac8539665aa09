"""`verify_prox` passes right formulas, built in or by hand, and catches wrong ones."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mvi_cvx as mvi

x = cp.Variable(3)


def shrink(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def onto_ball(v, centre=0.0):
    return centre + (v - centre) / max(1, np.linalg.norm(v - centre))


def huber(v, step, switch):
    return np.where(np.abs(v) <= switch, v / (1 + 2 * step), v - 2 * step * np.sign(v))


def in_place(v, step):
    v[:] = shrink(v, step)
    return v


L1, HUBER = cp.norm1(x), cp.sum(cp.huber(x))
RIGHT = {
    "l1 in a box": (lambda v, s: np.clip(shrink(v, s), -1, 500), L1, [x >= -1, x <= 500]),
    "l1 in a ball": (lambda v, s: onto_ball(shrink(v, s)), L1, [cp.norm2(x) <= 1]),
    "Huber": (lambda v, s: huber(v, s, 1 + 2 * s), HUBER, []),
    "far kink": (lambda v, s: 1e6 + shrink(v - 1e6, s), cp.norm1(x - 1e6), []),
    "log": (lambda v, s: (v + np.sqrt(v**2 + 4 * s)) / 2, -cp.sum(cp.log(x)), []),
}
WRONG = {
    "ignored step": (lambda v, s: shrink(v, 1), L1, []),
    "threshold off by 1e-4": (lambda v, s: shrink(v, s + 1e-4), L1, []),
    "threshold off by a factor": (lambda v, s: shrink(v, s * 1.0001), L1, []),
    "Huber switch": (lambda v, s: huber(v, s, 1 + s), HUBER, []),
    "Huber switch, slightly": (lambda v, s: huber(v, s, 1.0001 + 2 * s), HUBER, []),
    "far Huber switch": (lambda v, s: 1e4 + huber(v - 1e4, s, 1), cp.sum(cp.huber(x - 1e4)), []),
    "forgotten bound": (shrink, L1, [x[1] <= 500]),
    "forgotten far bound": (shrink, L1, [1e-6 * x[2] >= -1e5]),
    "misplaced bound": (lambda v, s: np.minimum(v, 500.01), None, [x <= 500]),
    "shrink, then project": (lambda v, s: onto_ball(shrink(v, s), 1), L1, [cp.norm2(x - 1) <= 1]),
}
MALFORMED = {
    "shape": lambda v, s: shrink(v, s)[:, None],
    "NaN": lambda v, s: v / np.abs(v) * np.maximum(np.abs(v) - s, 0),
    "changes its input": in_place,
    "real numbers": lambda v, s: None,
}


@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_every_closed_form_passes(closed_name, closed_model, seed):
    model = closed_model(closed_name, seed)
    prox = mvi.Prox(*model)
    assert prox.kind == "closed_form", prox.reason
    report = mvi.verify_prox(prox, *model, trials=16, seed=seed)
    assert report.ok, report


@pytest.mark.parametrize("name", RIGHT)
def test_passes(name):
    candidate, g, constraints = RIGHT[name]
    report = mvi.verify_prox(candidate, x, g, constraints, trials=60 if name == "log" else 400)
    assert report.ok and report, report


@pytest.mark.parametrize("name", WRONG)
def test_catches(name):
    candidate, g, constraints = WRONG[name]
    report = mvi.verify_prox(candidate, x, g, constraints)
    assert not report.ok and not report
    v, step = report.worst_input, report.worst_step
    np.testing.assert_array_equal(report.got, candidate(v, step))
    np.testing.assert_allclose(report.expected, mvi.Prox(x, g, constraints)(v, step), 1e-7, 1e-7)
    assert "FAILED" in repr(report)


@pytest.mark.parametrize("fault", MALFORMED)
def test_names_a_malformed_answer(fault):
    report = mvi.verify_prox(MALFORMED[fault], x, L1)
    assert not report.ok and report.max_error == np.inf
    assert fault in report.message
    expected = shrink(report.worst_input, report.worst_step)
    np.testing.assert_allclose(report.expected, expected, atol=1e-12)


def test_is_seeded():
    reports = [mvi.verify_prox(lambda v, s: v, x, L1, trials=20, seed=seed) for seed in (1, 1, 2)]
    first, again, other = (report.worst_input.tolist() for report in reports)
    assert first == again != other


def test_an_error_in_the_candidate_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError, match="The candidate was given v"):
        mvi.verify_prox(lambda v, s: 1 / 0, x, L1)


@pytest.mark.parametrize("options", [{"tol": 0}, {"tol": np.nan}, {"trials": 0}, {"trials": 2.5}])
def test_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mvi.verify_prox(shrink, x, L1, **options)
