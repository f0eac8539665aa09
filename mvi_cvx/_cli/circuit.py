"""`mvi-cvx circuit`: simulate a SPICE netlist."""

import argparse
import errno
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mvi_cvx._errors import ModelError
from mvi_cvx._output.files import replacing
from mvi_cvx._output.plotting import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")
# A picture that fills the width of a page or a slide.
_INCHES, _DOTS_PER_INCH = (9, 4.5), 150


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "circuit",
        help="simulate a circuit from a SPICE netlist",
        description="Simulate a SPICE netlist of resistors, capacitors, inductors, sources, "
        "diodes, switches and bipolar transistors. Without --csv or --plot, print a summary.",
    )
    parser.add_argument("file", metavar="FILE", help="the netlist")
    parser.add_argument(
        "--csv",
        metavar="OUT",
        help="write the columns time (or the swept source), v(node) and i(element)",
    )
    parser.add_argument("--plot", metavar="OUT.png", help="draw the result, as PNG, PDF or SVG")
    parser.add_argument(
        "--trace",
        action="append",
        default=[],
        metavar="NAME",
        help="what to draw, such as 'v(out)'; may be repeated (default: ten node voltages)",
    )
    parser.add_argument(
        "--analysis",
        choices=("tran", "dc", "op"),
        help="which analysis to run (default: the first of these that the netlist has)",
    )
    parser.add_argument(
        "--library",
        action="append",
        default=[],
        metavar="DIR",
        help="a folder for .include and .lib, besides the netlist's own; may be repeated",
    )
    parser.add_argument(
        "--param",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="override a .param of the netlist, as in load=4k7; may be repeated",
    )
    parser.set_defaults(run=run)


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.lower(), value


def run(arguments: argparse.Namespace) -> int:
    from mvi_cvx.circuits import NetlistWarning, read_netlist

    _check_outputs(arguments)
    netlist = read_netlist(arguments.file, library=arguments.library, params=dict(arguments.param))
    for option, name in _outputs(arguments):
        if Path(os.path.realpath(name)) in netlist._included:
            raise ModelError(f"{option} {name} would overwrite a file that the netlist includes.")
    if len(netlist.analyses) > 1 and arguments.analysis is None:
        first, *others = netlist.analyses
        message = f"running .{first} only; use --analysis for {' or '.join(others)}."
        warnings.warn(f"{arguments.file}: {message}", NetlistWarning, stacklevel=1)
    traces = netlist.run(arguments.analysis, progress=True)

    # Neither file takes the place of an old one until both are written.
    with ExitStack() as outputs:
        if arguments.plot is not None:
            try:
                figure = cast("Figure", traces.plot(*arguments.trace).figure)
            except KeyError as error:
                raise ModelError(f"--trace: {error.args[0]}") from None
            outputs.callback(pyplot().close, figure)
            figure.set_size_inches(*_INCHES)
            picture = outputs.enter_context(replacing(arguments.plot))
            figure.savefig(picture, dpi=_DOTS_PER_INCH, format=Path(arguments.plot).suffix[1:])
        if arguments.csv is not None:
            traces.to_csv(outputs.enter_context(replacing(arguments.csv)))
    if arguments.csv is None and arguments.plot is None:
        print(traces)
    return 0


def _outputs(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    named = {"--csv": arguments.csv, "--plot": arguments.plot}
    return [(option, name) for option, name in named.items() if name is not None]


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the simulation, not after it."""
    taken = {os.path.realpath(arguments.file): "the netlist"}
    for option, name in _outputs(arguments):
        path = Path(name)
        if (other := taken.setdefault(os.path.realpath(path), option)) != option:
            raise ModelError(f"{option} {name} would overwrite {other}.")
        if path.is_dir() or not path.parent.is_dir():
            code = errno.EISDIR if path.is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), name)
    if arguments.plot is not None:
        if Path(arguments.plot).suffix.lower() not in _PICTURES:
            raise ModelError(f"--plot {arguments.plot}: the name must end in .png, .pdf or .svg.")
        pyplot()
