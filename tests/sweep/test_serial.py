"""Sweeps in this process, against linear Cournot's closed form."""

import io
import pickle
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvi_cvx as mvi
from mvi_cvx._cvxpy.conic import CompiledModel

COSTS = np.array([10.0, 14.0, 18.0])
SLOPES = np.eye(3) + 1


def cournot(tax, cap):
    """Outputs and shadow price at the price 100 - S, while every firm produces."""
    margins = 100 - COSTS - tax
    shadow = max(0.0, (margins.sum() - 4 * cap) / 3)
    return margins - shadow - (margins - shadow).sum() / 4, shadow


def marginal(q, tax):
    return SLOPES @ q + COSTS + tax - 100


def market(T=None):
    q = cp.Variable(3, nonneg=True, name="q")
    tax, cap = cp.Parameter(nonneg=True, name="tax"), cp.Parameter(name="cap", value=55.0)
    operator = marginal(q, tax) if T is None else lambda v: T(v, float(tax.value))
    return mvi.Problem(q, operator, constraints=[cp.sum(q) <= cap]), tax, cap


@given(st.lists(st.tuples(st.floats(0, 40), st.floats(20, 80)), min_size=1, max_size=6))
def test_each_scenario_has_its_own_point_and_multiplier(scenarios):
    problem, tax, cap = market()
    taxes, caps = zip(*scenarios, strict=True)
    sweep = problem.sweep({tax: taxes, cap: iter(caps)})
    outputs, shadows = zip(*(cournot(*each) for each in scenarios), strict=True)
    np.testing.assert_allclose(sweep.x, outputs, atol=1e-6)
    np.testing.assert_allclose(sweep.dual(problem.constraints[0]), shadows, atol=1e-6)
    assert sweep.values(tax).tolist() == list(taxes)


def test_leaves_the_model_as_it_found_it():
    problem, tax, cap = market()
    problem.sweep({tax: [1, 2], cap: [30, 40]})
    assert (tax.value, cap.value, problem.x.value) == (None, 55, None)
    tax.value = 3.0
    before = problem.solve()
    problem.sweep({tax: [10, 20]})
    assert tax.value == 3
    np.testing.assert_array_equal(problem.x.value, before.x)
    assert problem.constraints[0].dual_value == before.multipliers[0]
    np.testing.assert_allclose(problem.solve().x, cournot(3, 55)[0], atol=1e-6)


def test_compiles_once(monkeypatch):
    compiled, build = [], CompiledModel._build
    monkeypatch.setattr(CompiledModel, "_build", lambda self: compiled.append(build(self)))
    x, limit = cp.Variable(3), cp.Parameter()
    problem = mvi.Problem(x, x - COSTS, cp.tv(x), [x <= limit])
    assert problem.sweep({limit: np.linspace(9, 20, 12)}).solved.all()
    assert len(compiled) == 1


@pytest.mark.parametrize("method", ["auto", "pcm"])
def test_starts_from_the_last_solution(method):
    problem, tax, _ = market(marginal)
    first, second = problem.sweep({tax: [20, 20]}, method=method, x0=np.ones(3))
    assert second.solved and second.operator_calls < first.operator_calls


def test_failures_keep_their_place():
    def fragile(q, tax):
        return {}["missing"] if tax == 2 else marginal(q, tax)

    problem, tax, cap = market(fragile)
    with pytest.warns(mvi.ConvergenceWarning, match="2 of 4") as caught:
        sweep = problem.sweep({tax: [2, 1, 1, 3], cap: [50, 50, -1, 50]})
    assert len(caught) == 1
    assert [r.status for r in sweep] == ["numerical_error", "solved", "infeasible", "solved"]
    assert "KeyError" in sweep[0].message and "fragile" in sweep.errors[0]
    assert np.isnan(sweep.x[::2]).all() and np.isnan(sweep[0].x).all()
    np.testing.assert_allclose(sweep.x[3], cournot(3, 50)[0], atol=1e-6)
    assert list(sweep[::-1].errors) == [3]
    assert pd.DataFrame(sweep.rows())["dual0"].isna().tolist() == [True, False, True, False]


def test_a_bug_in_every_scenario_is_raised():
    problem, tax, _ = market(lambda q, tax: q.no_such_thing)
    with pytest.raises(AttributeError, match="no_such_thing"):
        problem.sweep({tax: [1, 2]})
    assert tax.value is None


def test_ctrl_c_keeps_what_is_finished():
    def interrupted(q, tax):
        if tax == 2:
            raise KeyboardInterrupt
        return marginal(q, tax)

    problem, tax, _ = market(interrupted)
    with pytest.warns(mvi.ConvergenceWarning, match="stopped"):
        sweep = problem.sweep({tax: range(5)})
    assert [r.status for r in sweep] == ["solved"] * 2 + ["stopped"] * 3
    np.testing.assert_allclose(sweep.x[1], cournot(1, 55)[0], atol=1e-6)
    assert tax.value is None


def test_a_callback_stops_only_its_own_scenario():
    problem, tax, _ = market()
    with pytest.warns(mvi.ConvergenceWarning):
        sweep = problem.sweep({tax: [0, 30]}, method="pcm", callback=lambda _: tax.value == 0)
    assert [r.status for r in sweep] == ["stopped", "solved"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (lambda tax, cap: {"values": {tax: [1, 2], cap: [1]}}, "tax has 2, cap has 1"),
        (lambda tax, cap: {"values": {tax: [1, [2, 3]]}}, r"Value 1 of tax has shape \(2,\)"),
        (lambda tax, cap: {"values": {tax: [1, -1]}}, "nonnegative"),
        (lambda tax, cap: {"values": {tax: [1, np.nan]}}, "NaN"),
        (lambda tax, cap: {"values": {tax: [1, None]}}, "real numbers"),
        (lambda tax, cap: {"values": {tax: 3.0}}, "must be a sequence"),
        (lambda tax, cap: {"values": {tax: {1, 2}}}, "must be a sequence"),
        (lambda tax, cap: {"values": {"tax": [1]}}, "Only a cvxpy.Parameter"),
        (lambda tax, cap: {"values": {}}, "takes a dict"),
        (lambda tax, cap: {"values": {tax: [1]}, "tol": -1}, "tol"),
        (lambda tax, cap: {"values": {tax: [1]}, "method": "none"}, "none"),
        (lambda tax, cap: {"values": {tax: [1]}, "tolerance": 1}, "tolerance"),
        (lambda tax, cap: {"values": {tax: [1]}, "executor": 2}, "concurrent.futures"),
        (lambda tax, cap: {"values": {tax: [1]}, "chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, complaint):
    calls = []
    problem, tax, cap = market(lambda q, tax: calls.append(tax))
    with pytest.raises((ValueError, TypeError), match=complaint):
        problem.sweep(**arguments(tax, cap))
    assert (calls, tax.value, cap.value) == ([], None, 55)


def test_a_stranger_or_an_unset_parameter_is_refused():
    problem, _, cap = market()
    with pytest.raises(mvi.ModelError, match="other is not in this model"):
        problem.sweep({cp.Parameter(name="other"): [1]})
    with pytest.raises(mvi.ModelError, match="tax has no value"):
        problem.sweep({cap: [1]})


def test_no_scenarios():
    problem, tax, _ = market()
    sweep = problem.sweep({tax: []})
    assert (list(sweep), sweep.rows(), len(sweep.x)) == ([], [], 0)


def test_several_variables_and_a_table_of_values():
    y, z, target = cp.Variable(2), cp.Variable(name="status"), cp.Parameter(2, name="target")
    problem = mvi.Problem([y, z], [y - target, z - 1], constraints=[cp.SOC(z, y)])
    table = pd.DataFrame({"a": [0.1, 3.0], "b": [0.2, 4.0]})
    sweep = problem.sweep({target: table})
    np.testing.assert_allclose(sweep.x[0], [[0.1, 0.2], [1.8, 2.4]], atol=1e-7)
    np.testing.assert_allclose(sweep.dual(problem.constraints[0])[0], [[0], [2]], atol=1e-7)
    row = pickle.loads(pickle.dumps(sweep)).rows()[1]
    assert (row["target[1]"], row["status"]) == (4, "solved")
    assert [row["x0[1]"], row["status'"]] == pytest.approx([2.4, 3])
    assert sweep.plot().get_xlabel() == "scenario"


def test_plots_names_as_text():
    x, price = cp.Variable(2, name="_x"), cp.Parameter(name=r"$\nonsense$ a tonne")
    ax = mvi.Problem(x, x - price).sweep({price: [1, 2, 3]}).plot()
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 1], [2, 2], [3, 3]])
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["_x[0]", "_x[1]"]


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal, progress):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    problem, tax, _ = market()
    problem.sweep({tax: [1, 2]}, progress=progress)
    assert ("sweep [" in screen.getvalue()) == (terminal and progress)
