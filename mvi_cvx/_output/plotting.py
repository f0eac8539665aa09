"""Access to matplotlib, which is optional."""

from typing import Any

from mvi_cvx._types import Axes


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install this package with its `plot` extra."
        ) from error
    return plt


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax if ax is not None else pyplot().subplots(layout="constrained")[1]
