"""Undoing a temporary change, even if Ctrl-C falls on the undoing."""

from collections.abc import Callable
from typing import TypeVar

_Value = TypeVar("_Value")


def run_then_undo(action: Callable[[], _Value], undo: Callable[[], object]) -> _Value:
    """As `try: return action()` with `finally: undo()`, but an interrupted `undo` is run again.

    So `undo` must be safe to repeat.
    """
    try:
        try:
            return action()
        finally:
            undo()
    except KeyboardInterrupt:
        undo()
        raise
