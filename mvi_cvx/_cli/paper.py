"""`mvi-cvx paper`: rerun the experiments of the RIPCM paper."""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mvi_cvx._output.files import write_text
from mvi_cvx._output.plotting import pyplot
from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._output.table import format_table, latex_table


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="rerun the experiments of the RIPCM paper",
        description="Rerun the RIPCM paper's three tables and figures, and an ablation.",
    )
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, help="also write the tables and figures there")
    add("--starts", metavar="N", type=_at_least(1), default=5, help="random starts (default 5)")
    add("--seed", metavar="N", type=_at_least(0), default=0, help="random seed (default 0)")
    add("--epsilon", metavar="E", type=_positive, default=1e-6, help="tolerance (default 1e-6)")
    add("--max-iter", metavar="N", type=_at_least(1), default=1000, help="limit (default 1000)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    # Imported here so that other commands do not wait for them.
    from mvi_cvx._paper import figures, tables
    from mvi_cvx._paper.design import EXAMPLES
    from mvi_cvx._paper.runs import Settings, run_all

    out = arguments.out
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    settings = Settings(arguments.epsilon, arguments.starts, arguments.seed, arguments.max_iter)
    with ProgressBar("running") as bar:
        comparison, ablation = run_all(settings, bar.update)

    made = {
        f"table{number}": tables.comparison_table(comparison, example, settings)
        for number, example in enumerate(EXAMPLES, 1)
    }
    made["ablation"] = tables.ablation_table(ablation, settings)
    text = "\n\n".join([tables.legend(settings), *(format_table(*t) for t in made.values())])
    print(text)
    if out is None:
        return 0

    write_text(out / "tables.txt", text + "\n")
    write_text(out / "tables.csv", tables.as_csv(comparison, settings))
    write_text(out / "ablation.csv", tables.as_csv(ablation, settings))
    for name, table in made.items():
        write_text(out / f"{name}.tex", latex_table(*table))
    try:
        pyplot()
    except ImportError as error:
        warnings.warn(f"The figures were not drawn. {error}", stacklevel=1)
        return 0
    for number, example in enumerate(EXAMPLES, 1):
        figures.save_comparison(comparison, example, settings, out / f"figure{number}.png")
    figures.save_ablation(ablation, settings, out / "ablation.png")
    print(f"\nThe tables and figures are in {out}")
    return 0


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
