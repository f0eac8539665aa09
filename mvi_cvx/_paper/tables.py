"""The experiments' tables."""

import math
from dataclasses import astuple, fields

from mvi_cvx._output.files import csv_text
from mvi_cvx._paper.design import EXAMPLES, PAPER_METHODS, PUBLISHED
from mvi_cvx._paper.runs import Settings, Summary, Traces, summarise

Table = tuple[list[str], list[list[object]]]


def legend(settings: Settings) -> str:
    return (
        f"Medians over {settings.starts} starts, seed {settings.seed}, eps = {settings.epsilon:g}, "
        f"at most {settings.max_iter} iterations.\n"
        "step rule: the paper's |x+ - x| < eps. residual: max |x - prox(x - T x)| < eps.\n"
        "Jol* is an inertial extragradient method that stands in for Jolaoso, Shehu and Yao's.\n"
        "Mainge's sequences are a reconstruction from the paper's six constants.\n"
        "ripcm and auto run with no options."
    )


def comparison_table(traces: Traces, example: str, settings: Settings) -> Table:
    labels = list(dict.fromkeys(label for _, _, label in traces))
    rows: list[list[object]] = []
    for n in settings.sizes:
        found = [summarise(traces[example, n, label], settings.epsilon) for label in labels]
        published = _published(example, n)
        lines: dict[str, list] = {
            "published iterations": [published.get(label) for label in labels],
            "step rule: iterations": [_count(s.rule_iterations, settings) for s in found],
            "step rule: residual": [_number(s.rule_residual, ".1e") for s in found],
            "residual: iterations": [_count(s.iterations, settings) for s in found],
            "residual: T calls": [_number(s.operator_calls, ".0f") for s in found],
            "residual: seconds": [_number(s.seconds, ".4f") for s in found],
        }
        rows += [[f"n = {n}, {name}", *cells] for name, cells in lines.items()]
    return [f"Example {example}", *labels], rows


def ablation_table(traces: Traces, settings: Settings) -> Table:
    n, rows = settings.ablation_size, []
    for label in dict.fromkeys(label for _, _, label in traces):
        row: list[object] = [label]
        for example in EXAMPLES:
            found = summarise(traces[example, n, label], settings.epsilon)
            row += [_count(found.rule_iterations, settings), _count(found.iterations, settings)]
        rows.append(row)
    columns = [f"{example} {test}" for example in EXAMPLES for test in ("step rule", "residual")]
    return [f"Iterations at n = {n}", *columns], rows


def as_csv(traces: Traces, settings: Settings) -> str:
    """One row for each example, size and method. A figure that was not reached is left empty."""
    rows = []
    for (example, n, label), each in traces.items():
        figures = astuple(summarise(each, settings.epsilon))
        cells = [value if math.isfinite(value) else None for value in figures]
        rows.append([example, n, label, _published(example, n).get(label), *cells])
    names = [field.name for field in fields(Summary)]
    return csv_text(["example", "n", "method", "published_iterations", *names], rows)


def _published(example: str, n: int) -> dict[str, int]:
    return dict(zip(PAPER_METHODS, PUBLISHED.get((example, n), ()), strict=False))


def _count(value: float, settings: Settings) -> str | None:
    return f">{settings.max_iter}" if value == math.inf else _number(value, ".0f")


def _number(value: float, style: str) -> str | None:
    return format(value, style) if math.isfinite(value) else None
