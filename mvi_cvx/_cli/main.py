"""Argument parsing, and the one place where errors become messages and exit codes."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from mvi_cvx import __version__
from mvi_cvx._cli import circuit, paper
from mvi_cvx._errors import ModelError

_PROGRAM = "mvi-cvx"
_COMMANDS = (circuit, paper)
# The shell's exit code for Ctrl-C.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit code."""
    arguments = _parser().parse_args(argv)
    show_warning = warnings.showwarning
    try:
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        code = arguments.run(arguments) or 0
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, and Python would complain again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ModelError, ImportError) as error:
        _tell(f"error: {error}")
    finally:
        warnings.showwarning = show_warning
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_PROGRAM, description="Solve mixed variational inequalities from the command line."
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(subparsers)
    for each in (parser, *subparsers.choices.values()):
        each.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    return parser


def _tell(message: str) -> None:
    # A message may quote a file, whose control characters must not drive the terminal.
    shown = "".join(c if c.isprintable() or c == "\n" else "?" for c in message)
    print(f"{_PROGRAM}: {shown}", file=sys.stderr)
