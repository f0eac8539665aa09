import csv
import io

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx import methods, problems
from mvi_cvx.methods._registry import BY_NAME


def broken(oracle, x):
    yield x
    raise ZeroDivisionError("my own bug")


@pytest.fixture
def harker():
    return problems.harker().problem


@pytest.mark.parametrize("name", ["cournot_cost_of_change", "example_4_1", "example_4_2"])
def test_every_method_solves_the_problem_with_no_options(name):
    reference = problems.catalogue()[name]()
    comparison = mvi.compare(reference.problem)
    names = ["auto", *BY_NAME]
    if reference.problem.g is not None:
        names.remove("subgradient_extragradient")
    assert {row.method: row.status for row in comparison} == dict.fromkeys(names, "solved")
    assert max(reference.error(result.x) for result in comparison.results.values()) < 1e-6


def test_rows_are_what_separate_solves_give(harker):
    for row in mvi.compare(harker, ["pcm", "tseng", "auto"], x0=[1, 2], tol=1e-6):
        alone = problems.harker().problem.solve(row.method, x0=[1, 2], tol=1e-6)
        assert row[2:5] == (alone.iterations, alone.operator_calls, alone.prox_calls)
        assert row.residual == pytest.approx(alone.residual, abs=1e-12)


def test_all_start_from_one_point_and_auto_does_not_start_warm():
    starts = []

    def spy(oracle, x):
        starts.append(x)
        yield from methods.PCM().iterate(oracle, x)

    problem = problems.cournot().problem
    problem.solve()
    _, first, _, second = mvi.compare(problem, [spy, "auto", spy, "auto"])
    assert np.array_equal(*starts)
    assert starts[0].sum() > 0
    assert first.iterations == second.iterations > 2


def test_inner_work_is_counted(harker):
    (row,) = mvi.compare(harker, "kim", max_iter=5)
    assert min(row.operator_calls, row.prox_calls) > 5 * row.iterations


def test_a_failure_is_a_row():
    x = cp.Variable(2)
    rotation = mvi.Problem(x, cp.hstack([-x[1], x[0]]))
    chosen = [methods.ProximalGradient(step=1.0), broken, "extragradient"]
    comparison = mvi.compare(rotation, chosen, x0=[1, 1])
    assert [row.status for row in comparison] == ["diverged", "error", "solved"]
    assert isinstance(comparison.errors["broken"], ZeroDivisionError)
    assert "broken: ZeroDivisionError: my own bug" in str(comparison)
    assert r"broken & error & -- & -- & -- & -- & -- \\" in comparison.to_latex()


def test_an_empty_set_is_a_row_for_each_method():
    x = cp.Variable()
    comparison = mvi.compare(mvi.Problem(x, x, constraints=[x >= 1, x <= 0]), ["auto", "pcm"])
    assert [row.status for row in comparison] == ["infeasible"] * 2
    assert len(comparison.plot().lines) == 2
    plt.close()


def test_ctrl_c_keeps_the_rows_so_far(harker):
    def interrupted(oracle, x):
        yield x
        raise KeyboardInterrupt

    comparison = mvi.compare(harker, ["pcm", interrupted, "tseng"])
    assert [row.status for row in comparison] == ["solved", "stopped"]


def test_labels_tell_configurations_apart(harker):
    chosen = ["pcm", methods.PCM(gamma=1.0), "pcm", methods.InertialPCM.paper()]
    assert [row.method for row in mvi.compare(harker, chosen, max_iter=1)] == [
        "pcm",
        "pcm(gamma=1)",
        "pcm (2)",
        "inertial_pcm(alpha=..., gamma=0.1216)",
    ]


def test_labels_stay_text_in_every_output(harker, tmp_path):
    label = r"=A1 & $\bad{x}$_50%"
    comparison = mvi.compare(harker, {label: "pcm", "_mine": "tseng"})
    text = comparison.to_csv(tmp_path / "rows.csv")
    assert text == (tmp_path / "rows.csv").read_text()
    first, _ = csv.DictReader(io.StringIO(text))
    assert first["method"] == "'" + label
    assert float(first["residual"]) == comparison.rows[0].residual

    comparison.to_latex(tmp_path / "rows.tex")
    escaped = r"=A1 \& \$\textbackslash{}bad\{x\}\$\_50\% & solved"
    assert escaped in (tmp_path / "rows.tex").read_text()

    ax = comparison.plot(against="operator_calls")
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[1].get_text() == "_mine"
    assert ax.lines[0].get_xdata()[-1] == comparison.rows[0].operator_calls
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["pcm", "tsneg"]}, "Did you mean 'tseng'"),
        ({"methods": []}, "at least one"),
        ({"tol": -1}, "tol"),
        ({"x0": [1, 2, 3]}, "x0"),
    ],
)
def test_bad_arguments_raise_before_any_method_runs(harker, options, message):
    with pytest.raises(ValueError, match=message):
        mvi.compare(harker, **options)
