"""Tables for notebooks show users' text as text."""

from xml.etree import ElementTree

import cvxpy as cp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvi_cvx as mvi
from mvi_cvx._output.table import html_table

TEXT = st.text("<>&\"'$/ab; ", min_size=1)


@given(TEXT, TEXT, TEXT)
def test_any_text_comes_back_unchanged(caption, heading, name):
    table = ElementTree.fromstring(html_table([heading, "x"], [[name, 1 / 3], [None, 2]], caption))
    cells = ["".join(cell.itertext()) for cell in table.iter() if cell.tag in ("th", "td")]
    assert cells == [heading, "x", name, "0.333333", "-", "2"]
    assert "".join(table.find("caption").itertext()) == caption


def test_a_comparison_shows_as_a_table_with_its_labels_and_errors_escaped():
    def broken(oracle, x):
        raise ValueError("<i>")
        yield

    html = mvi.compare(mvi.problems.harker().problem, {"<b>": "pcm", "b": broken})._repr_html_()
    table = ElementTree.fromstring(html)
    assert [[cell.text for cell in row[:2]] for row in table.iter("tr")] == [
        ["method", "status"],
        ["<b>", "solved"],
        ["b", "error"],
    ]
    assert table.findtext("caption") == "b: ValueError: <i>"


def test_a_sweep_shows_its_first_and_last_rows_and_its_first_columns():
    x, level = cp.Variable(40, name="<x>"), cp.Parameter(name="a&b")
    sweep = mvi.Problem(x, x - level).sweep({level: range(1, 26)})
    header, *rows = ([c.text for c in r] for r in ElementTree.XML(sweep._repr_html_()).iter("tr"))
    assert header[:3] == ["scenario", "a&b", "status"] and header[-1] == "…"
    expected = [*map(str, range(1, 11)), "…", *map(str, range(16, 26))]
    assert [row[header.index("<x>[0]")] for row in rows] == expected
    assert "0 scenarios" in sweep[:0]._repr_html_()


def test_a_result_shows_with_its_check_and_the_users_names_escaped():
    x = cp.Variable(2, name="<x>")
    with pytest.warns(mvi.ConvergenceWarning):
        result = mvi.Problem(x, x**3 - 5).solve("ripcm", max_iter=1)
    summary, check = ElementTree.XML(f"<div>{result._repr_html_()}</div>")
    rows = {row[0].text: row[-1].text for row in [*summary.iter("tr"), *check.iter("tr")]}
    assert rows["status"] == "iteration_limit" and rows["message"] == result.message
    assert rows["stationarity"].startswith("<x>[")
