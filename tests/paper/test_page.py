"""The tables of docs/paper.md against a rerun: the ablation, and the rows for n = 20."""

from pathlib import Path

import pytest

from mvi_cvx._paper.design import EXAMPLES, ablations, contenders, instance
from mvi_cvx._paper.runs import Settings, draw_starts, summarise, trace

PAGE = (Path(__file__).parents[2] / "docs/paper.md").read_text(encoding="utf-8")


def table(heading):
    lines = PAGE.split(f"### {heading}")[1].split("\n#")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:2] == "| "]


def figure(cell):
    return pytest.approx(int(cell[1:]), rel=0.05) if cell[0] == "≈" else int(cell.split()[0])


def rerun(example, n, choose):
    """A function from a method's label to its summary."""
    case, settings = instance(example, n, 0), Settings()
    methods, starts = choose(case.step), draw_starts(case, example, n, settings)
    return lambda label: summarise(
        [trace(case.reference.problem, methods[label], x, settings) for x in starts], 1e-6
    )


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_comparison(example):
    headings = "Iterations under", "Iterations to", "T calls"
    rows = [next(row[2:] for row in table(h) if row[:2] == [example, "20"]) for h in headings]
    summary_of = rerun(example, 20, contenders)
    for label, *cells in zip(contenders(1.0), *rows, strict=False):
        if cells[1] != ">1000":  # These take the longest, and state no count.
            found = summary_of(label)
            expected = [found.rule_iterations, found.iterations, found.operator_calls]
            assert expected == list(map(figure, cells)), label


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_ablation(example):
    header, *rows = table("Ablation")
    stated = {row[0]: row[header.index(example)] for row in rows}
    summary_of = rerun(example, 50, ablations)
    assert list(stated) == list(ablations(1.0))
    for label, count in stated.items():
        assert count == ">1000" or summary_of(label).iterations == int(count), label
